"""Drift monitoring."""
