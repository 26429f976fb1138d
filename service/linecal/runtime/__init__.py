"""Sources, drivers, storage and metrics: all that touches a socket, a disk or a clock."""
