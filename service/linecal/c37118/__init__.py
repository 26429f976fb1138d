"""IEEE C37.118.2: bytes to frames and back, with no I/O."""
