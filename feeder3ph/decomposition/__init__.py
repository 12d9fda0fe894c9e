"""The network cut into overlapping areas, and the coordinates of each."""
