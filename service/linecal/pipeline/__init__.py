"""The stages and their records. A stage knows no socket, broker or wall clock."""
