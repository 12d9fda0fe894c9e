"""Planning over a horizon. docs/day.md has the method.

step → steps → master, fleet → planning → rounding → online     a schedule
proof → closing                                                  its bound
outcome, tables → run                                            the result
"""
