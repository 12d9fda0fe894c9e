"""Graph partitioning: elimination trees, greedy areas, and their placement on ranks. It knows nothing of power."""
