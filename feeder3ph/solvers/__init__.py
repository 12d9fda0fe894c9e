"""Solvers of the block problem. They know blocks, not power."""
