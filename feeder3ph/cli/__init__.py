"""The `feeder3ph` command, with a file for each of its own commands."""

from feeder3ph.cli.command import main

__all__ = ["main"]
