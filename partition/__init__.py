"""Graph partitioning: elimination trees, greedy areas, and their placement on ranks. It knows nothing of power."""

# An unrelated package has this name too, and installing it overwrites this file.
PART_OF = "feeder3ph"
