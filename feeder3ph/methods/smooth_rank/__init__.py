"""Liu, Sun and Tsang's smooth rank, and their global search."""

from feeder3ph.methods.smooth_rank.descent import run

__all__ = ["run"]
