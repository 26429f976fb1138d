"""The numerics, one method a file or folder."""
