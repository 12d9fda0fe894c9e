"""Deciding taps and capacitors: a local search finds the positions, and branch and bound proves them."""
