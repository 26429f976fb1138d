"""Which nameplate values the data contradict (Zhang, Diao and Cui 2019)."""

from linecal.estimators.suspects.method import METHOD

__all__ = ["METHOD"]
