"""The series arm: the conductor's resistance, which follows its temperature, and its reactance."""

from collections.abc import Iterable, Mapping

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.numerics.jets import Jet
from linecal.estimators.physics.element import Conditions, Element, Unknown, Values
from linecal.estimators.physics.pi import Pi
from linecal.model.arrays import Floats

_WIDEST = 3.0  # times the voltage over the current: the sigma of an impedance without a nameplate
_STEEPEST_R_OVER_X = 0.2  # beyond this a line is a cable or compensated, and R/X says nothing of its heating


def resistance_at(r20_ohm: Floats | float, celsius: Floats | float) -> Floats:
    """R = R₂₀ (1 + α (T − 20 °C)), as IEEE 738 takes it."""
    return np.asarray(r20_ohm * (1 + world.R_PER_KELVIN * (celsius - 20)))


def usual_heating_k(r_ohm: Floats, x_ohm: Floats) -> Floats:
    """Kelvin for each kA². A thinner bundle has both more loss and less surface, hence the square."""
    return np.asarray(world.HEATING_K_PER_KA2 * np.minimum(r_ohm / x_ohm, _STEEPEST_R_OVER_X) ** 2)


def series_impedance(r: Jet, warming: Jet, heating: Jet, x: Jet, capacitive: Floats, at: Conditions) -> Jet:
    """Z = R + w t + κ h + j X f, in ohms.

    w is the steady warming in ohms an hour, and κ the heating in ohms for each kA² of heat h. A branch
    whose nameplate X is negative is mostly capacitor, and has X / f.
    """
    return (
        r + warming * at.hours + heating * at.heat + x * (1j * np.where(capacitive, 1 / at.speed, at.speed))
    )


class Conductor(Element):
    position = 0

    def unknowns(self) -> Iterable[Unknown]:
        branches = self.branches
        line, x_size = ~branches.transformer, branches.series_ohm
        per_kelvin = world.R_PER_KELVIN * branches.resistance_ohm
        lossless = branches.transformer & (branches.of(lambda each: each.r_ohm == 0 and each.x_ohm) != 0)
        widest = _WIDEST * branches.load_ohm
        r, sigma = branches.nameplate(
            "r_ohm", np.where(lossless, world.TRANSFORMER_R_OVER_X * x_size, widest)
        )
        stated_c = branches.of(lambda each: 20 if getattr(each, "r_at_c", None) is None else each.r_at_c)
        yield Unknown(
            "r",
            np.hypot(sigma, per_kelvin * world.TEMPERATURE_OWN_K),
            r / resistance_at(1.0, stated_c),
            shared=per_kelvin * world.TEMPERATURE_SHARED_K * line * (r != 0),
        )
        x, sigma = branches.nameplate("x_ohm", widest)
        yield Unknown("x", sigma, x)
        warming = per_kelvin * world.WARMING_K_PER_HOUR
        yield Unknown("warming", warming)
        heating = per_kelvin * usual_heating_k(branches.resistance_ohm, x_size) * line
        yield Unknown("heating", heating / 2, shared=heating, peers="heating")
        yield Unknown("r_change", warming, past=True, remembered=0 * warming)
        own, shared = (
            per_kelvin * each for each in (world.TEMPERATURE_OWN_WEATHER_K, world.TEMPERATURE_SHARED_K)
        )
        yield Unknown("r_remembered", 0 * own, shared=shared, past=True, remembered=own)

    def constants(self) -> Mapping[str, Floats]:
        return {"capacitive": (self.branches.key("x_ohm") < 0).astype(float)}

    def apply(self, pi: Pi, v: Values, at: Conditions) -> Pi:
        r = self.outputs(v)["r_ohm"]
        return pi.plus(series_impedance(r, v["warming"], v["heating"], v["x"], v["capacitive"].value, at))

    def outputs(self, v: Values) -> Mapping[str, Jet]:
        return {"r_ohm": v["r"] + v["r_change"] + v["r_remembered"], "x_ohm": v["x"]}
