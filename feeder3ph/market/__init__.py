"""Nodal prices and settlement."""
