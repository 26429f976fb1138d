"""The bounded disk spool between the sources and whatever takes their frames."""

from linecal.runtime.spool.intake import Intake
from linecal.runtime.spool.spool import Spool

__all__ = ["Intake", "Spool"]
