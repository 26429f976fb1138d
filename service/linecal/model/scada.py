"""SCADA points: what a network file says of them, and their values."""

from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from linecal.model.arrays import Floats, Ints
from linecal.model.tomlfile import Table


class ScadaPoint(Table):
    """A voltage in kV line to line, or a three-phase power in MW or Mvar.

    With `branch`, the power flows from the bus into that branch. Without, it is the bus's
    injection: generation less load, the bus's declared shunt apart.
    """

    id: str = Field(min_length=1)
    kind: Literal["v", "p", "q"]
    bus: str = Field(min_length=1)
    branch: str | None = None
    scale: float = 1.0
    sigma: float = Field(0.0, ge=0)
    """The least noise to assume, in the point's unit. More is assumed if the residuals show it."""
    sigma_percent: float = Field(0.0, ge=0)
    """The same, in percent of the reading."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.kind == "v" and self.branch is not None:
            raise ValueError("a voltage belongs to its bus; remove branch")
        if self.scale == 0:
            raise ValueError("scale must not be 0; leave it out for no scaling")
        return self


@dataclass(frozen=True, eq=False)
class ScadaSnapshots:
    """Values as the file gives them, with no `scale` applied yet."""

    time_us: Ints
    """(snapshots,) Rising."""
    points: tuple[str, ...]
    values: Floats
    """(points, snapshots) NaN where absent."""
