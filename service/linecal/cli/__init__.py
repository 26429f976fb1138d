"""Commands, tables and progress."""
