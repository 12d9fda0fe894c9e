"""Planning over a horizon. docs/mathematics.md has the method.

frame, regions → local → step → steps → fleet → master → planning → rounding → online     a schedule
proof → outer → closing                                                                  its bound
tables → verdict → run                                                                   the result
"""
