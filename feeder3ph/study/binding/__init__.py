"""Binds a study to its network: every name becomes an index, and every default a number."""

from feeder3ph.study.binding.binder import Binder, Market

__all__ = ["Binder", "Market"]
