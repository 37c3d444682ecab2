"""Potentials as functions, and the dual objective that SGD between two streams maximises over them."""
