"""The network cut into overlapping areas, and the coordinates of each."""

from feeder3ph.support.installation import check_partition

check_partition()  # whatever imports `partition` imports this package first
