"""Grids, error models and a PDC, for the demo, tests and benchmarks."""
