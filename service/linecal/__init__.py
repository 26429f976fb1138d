"""Transmission line parameters and instrument transformer errors, from PMU data."""

__version__ = "0.1.0"
