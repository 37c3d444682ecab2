"""Averaged SGD on random Fourier features."""
