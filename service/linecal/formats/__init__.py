"""Recordings and grid models, in and out."""
