"""MATPOWER cases, read as one-phase networks without running them."""

from feeder3ph.io.matpower.case import read_matpower

__all__ = ["read_matpower"]
