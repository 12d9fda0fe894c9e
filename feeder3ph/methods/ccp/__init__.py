"""Tian and Wu's convex-concave method, on second-order cones."""

from feeder3ph.methods.ccp.recovery import run

__all__ = ["run"]
