"""Instrument transformers: what a network file says of them, and the errors to expect."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from pydantic import Field, field_validator

from linecal.model.tomlfile import Table

Kind = Literal["v", "i"]

# Class: ratio limit in percent, then the angle limit in minutes for a VT and for a CT, at rated
# burden and current. IEC 61869-2 and -3; 0.15, 0.3, 0.6 and 1.2 are the corners of IEEE C57.13's
# parallelograms. Where a class sets no angle limit (3, 5, 10P), 60 minutes a percent stands in.
_CLASSES: dict[str, tuple[float, float, float]] = {
    "0.1": (0.1, 5, 5),
    "0.15": (0.15, 7.8, 7.8),
    "0.15S": (0.15, 7.8, 7.8),
    "0.2": (0.2, 10, 10),
    "0.2S": (0.2, 10, 10),
    "0.3": (0.3, 15.6, 15.6),
    "0.5": (0.5, 20, 30),
    "0.5S": (0.5, 20, 30),
    "0.6": (0.6, 31.2, 31.2),
    "1": (1, 40, 60),
    "1.2": (1.2, 62.4, 62.4),
    "3": (3, 180, 180),
    "5": (5, 300, 300),
    "3P": (3, 120, 120),
    "6P": (6, 240, 240),
    "5P": (1, 60, 60),
    "10P": (3, 180, 180),
}


class Limits(Table):
    """The largest error expected of one phase. Explicit limits win over the class."""

    accuracy_class: str | None = Field(None, alias="class")
    ratio_percent: float | None = Field(None, gt=0, le=50)
    angle_deg: float | None = Field(None, gt=0, le=45)

    @field_validator("accuracy_class")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        if name is None:
            return None
        plain = name.upper().removesuffix(".0")
        if "P" in plain:  # 5P20: the accuracy limit factor does not bear on normal load
            plain = plain.rstrip("0123456789")
        if plain not in _CLASSES:
            raise ValueError(
                f"unknown class {name}; use one of {', '.join(_CLASSES)}, or give ratio_percent and angle_deg"
            )
        return plain

    def resolve(self, kind: Kind, fallback: tuple[float, float] = (0.6, 0.5)) -> tuple[float, float]:
        """The limits in percent and degrees."""
        ratio, angle = fallback
        if self.accuracy_class is not None:
            ratio, vt_minutes, ct_minutes = _CLASSES[self.accuracy_class]
            angle = (vt_minutes if kind == "v" else ct_minutes) / 60
        return self.ratio_percent or ratio, self.angle_deg or angle


class Instruments(Table):
    vt: Limits = Limits()
    ct: Limits = Limits()


class Channel(Limits):
    reference: bool = False
    scale: float = 1.0
    rotate_deg: float = 0.0
    time_offset_s: float = Field(0.0, ge=-86400, le=86400)
    """How far the channel's stamps run ahead of true time; subtracted on reading."""

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0; leave it out for no scaling")
        return scale

    @property
    def wiring(self) -> complex:
        """What each value is multiplied by on reading."""
        return cmath.rect(1, math.radians(self.rotate_deg)) * self.scale


@dataclass(frozen=True)
class Signal:
    """One voltage or current: a positive-sequence channel, or three phases. It has one factor."""

    kind: Kind
    bus: str
    channels: tuple[str, ...]
    phase_ratio_sigma: tuple[float, ...]
    """For each channel, one phase's standard error of ratio as a fraction; 0 for a reference."""
    phase_angle_sigma: tuple[float, ...]
    """The same for the angle, in radians."""

    @cached_property
    def id(self) -> str:
        return "+".join(self.channels)

    @property
    def three_phase(self) -> bool:
        return len(self.channels) == 3

    @property
    def reference(self) -> bool:
        return not any(self.phase_ratio_sigma)

    @cached_property
    def ratio_sigma(self) -> float:
        """What the class alone says of the positive-sequence ratio: the mean of three phases."""
        return _of_mean(self.phase_ratio_sigma)

    @cached_property
    def angle_sigma(self) -> float:
        """The same for the angle, in radians."""
        return _of_mean(self.phase_angle_sigma)

    @property
    def log_ratio_centre(self) -> float:
        """The factor's expected log ratio. Phases that are turned apart have a shorter mean.

        It is tiny for one instrument, but does not average away where hundreds set the common scale.
        """
        return self.angle_sigma**2 + self.ratio_sigma**2 / 2


def _of_mean(sigmas: tuple[float, ...]) -> float:
    return math.sqrt(sum(sigma**2 for sigma in sigmas) / len(sigmas) / 3)
