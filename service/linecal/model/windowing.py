"""Which frames are used: the service file's [window] table."""

from typing import Self

from pydantic import Field, model_validator

from linecal.model.arrays import Bools, Ints
from linecal.model.time import SECOND_US
from linecal.model.tomlfile import Table


class WindowSettings(Table):
    """A window opens at each multiple of `every_s` in PMU time, and lasts `length_s`."""

    every_s: float = Field(60, ge=0.001)
    length_s: float = Field(1, ge=0.001)
    horizon_s: float = Field(3600, gt=0)
    lateness_s: float = Field(2, ge=0)

    @model_validator(mode="after")
    def _nested(self) -> Self:
        if self.length_s > self.every_s:
            raise ValueError("length_s is over every_s; make them equal to use every frame")
        if self.horizon_s < self.every_s:
            raise ValueError("horizon_s is under every_s; raise it to hold at least one window")
        return self

    @property
    def every_us(self) -> int:
        return round(self.every_s * SECOND_US)

    @property
    def length_us(self) -> int:
        return round(self.length_s * SECOND_US)

    @property
    def horizon_us(self) -> int:
        return round(self.horizon_s * SECOND_US)

    @property
    def lateness_us(self) -> int:
        return round(self.lateness_s * SECOND_US)

    def selects(self, instants_us: Ints) -> Bools:
        return instants_us % self.every_us < self.length_us
