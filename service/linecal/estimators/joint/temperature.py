"""A line's R at 20 °C, and its conductor's mean temperature, from its hourly R and the weather.

Each hour h gives Rₕ = R₂₀ (1 + α (Tₕ − 20 °C)) + δ Vₕ/Iₕ, where δ is what is left unknown of the
difference between the two VTs, and

    Tₕ = airₕ + offset + a × (the load's heating) + b × (the sun's) + a wander.

The weather fixes R₂₀, which R alone could not; R then follows the conductor more closely than the weather
could. An error that all hours' R share goes into R₂₀, and leaves the temperature alone.
"""

from typing import NamedTuple

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.joint.points import Remembered
from linecal.estimators.joint.report import Report
from linecal.estimators.numerics.arrays import TINY
from linecal.estimators.physics.conductor import resistance_at, usual_heating_k
from linecal.estimators.physics.instrument import BASE
from linecal.estimators.physics.weather import Air, weather_at
from linecal.estimators.reduce.columns import VOLTAGES
from linecal.estimators.solution import Estimate
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.time import HOUR_US
from linecal.model.weather import Weather

_HOURS_ALIKE = 6  # the wander of the temperature and of the VTs lasts about this long
_FINEST_K = 0.1  # to which R follows a line's mean temperature at best
_LOAD_ERROR, _SUN_ERROR = 0.7, 0.5  # of the heating that a usual conductor has
_WIND_ERROR = 0.3  # of the heating, in an hour: the line's wind is not the station's
_LEVEL, _OFFSET, _LOAD, _SUN, _NOW, _VTS, _FORMER_VTS, _VTS_SINCE = _UNKNOWNS = range(8)


class Temperatures(NamedTuple):
    r20_ohm: Estimate
    celsius: Estimate
    """Over the summary's time."""
    r_ohm: float
    """Over the same."""

    def at(self, resistance: Estimate, noise_ohm: float = 0.0) -> Estimate:
        """The temperature at another R."""
        per_kelvin = world.R_PER_KELVIN * self.r20_ohm.value
        value = self.celsius.value + (resistance.value - self.r_ohm) / per_kelvin
        return Estimate(
            value, float(np.hypot(self.celsius.sigma, noise_ohm / per_kelvin)), self.celsius.doubtful
        )


class Hours(NamedTuple):
    """The present first."""

    start_us: Floats
    end_us: Floats
    r_ohm: Floats
    heat: Floats
    load_ohm: Complexes
    """The voltage over the current."""
    stands_for_h: Floats
    """Infinite for the present, whose own departure from the weather is an unknown."""
    former: Bools
    """Under VTs that have since moved."""


class Fitted(NamedTuple):
    """Each hour's temperature. Its error is in part the unknowns', and in part its own."""

    celsius: Floats
    by_unknowns: Floats
    covariance: Floats
    own_k: Floats
    weight: Floats
    coarseness_k: float
    """What the VTs' wander, or else their lasting difference, passes for in the present R."""

    def mean(self, hours: Bools) -> Estimate:
        weight = self.weight * hours / self.weight[hours].sum()
        shared = weight @ self.by_unknowns
        variance = shared @ self.covariance @ shared + weight**2 @ self.own_k**2
        return Estimate(float(weight @ self.celsius), float(np.sqrt(abs(variance))))


def temperatures(report: Report, k: int, past: Remembered | None, weather: Weather) -> Temperatures | None:
    """None without weather for this line, or with an R that is no conductor's."""
    series = weather.by_line.get(report.problem.branches[k].id, weather.general)
    (r, r_sigma), (x, _) = ((float(each[k]) for each in report.present(name)) for name in ("r_ohm", "x_ohm"))
    if series is None or not np.isfinite(series.air_c).any() or not (r > 0 and r_sigma > 0):
        return None
    hours, pools = _hours(report, k, r, past), report.problem.pools
    longest = max(set(past.pools.tolist()), key=lambda each: (pools[each][1].hours, each)) if past else None
    doubt = 0.0 if longest is None else pools[longest][1].doubt
    found = fitted(
        hours, weather_at(series, hours.start_us, hours.end_us), x, _sigma_of_vts(report, k), doubt
    )
    if found is None:
        return None
    now = found.mean(np.arange(len(hours.heat)) == 0)
    r20 = _at_20(Estimate(r, r_sigma), now)
    if past and longest is not None:
        # The joint fit knows the memory's R better than its hours do one by one, since it has the loops.
        value, sigma = (float(each[longest]) for each in report.remembered["r_ohm"][:2])
        lasting = _at_20(Estimate(value, sigma), found.mean(np.append(False, past.pools == longest)))
        r20 = r20 if r20.sigma < lasting.sigma else lasting
    # Where R cannot tell even the weather's usual swing, what is left is a guess, and no measurement.
    sigma_k = max(now.sigma, found.coarseness_k * (found.coarseness_k > world.TEMPERATURE_SWING_K))
    doubtful = bool(report.doubtful_lines[k])
    return Temperatures(r20._replace(doubtful=doubtful), Estimate(now.value, sigma_k, doubtful), r)


def fitted(hours: Hours, air: Air, x_ohm: float, vt_sigma: float, doubt: float) -> Fitted | None:
    """`vt_sigma` is that of δ, and `doubt` that of how far δ may have moved unnamed."""
    r = hours.r_ohm[0]
    by_load = air.cooling * hours.heat * usual_heating_k(np.array(r), np.array(max(abs(x_ohm), r)))
    by_sun = air.cooling * air.sun_k
    expected = air.celsius + by_load + by_sun
    own_k = np.sqrt(world.TEMPERATURE_WANDER_K**2 + air.doubt_k**2 + (_WIND_ERROR * (by_load + by_sun)) ** 2)

    # In kelvin, about a first guess of R₂₀ from the better loaded hours.
    guess = float(
        np.average(hours.r_ohm / resistance_at(1.0, expected), weights=np.abs(hours.load_ohm) ** -2)
    )
    if not guess > 0:
        return None
    per_kelvin = world.R_PER_KELVIN * guess
    heating = np.zeros((len(expected), len(_UNKNOWNS)))
    heating[:, _OFFSET], heating[:, _LOAD], heating[:, _SUN] = (
        world.AIR_OFFSET_K,
        _LOAD_ERROR * by_load,
        _SUN_ERROR * by_sun,
    )
    heating[0, _NOW], own_k[0] = own_k[0], 0
    design, by_vts = heating.copy(), hours.load_ohm.real / per_kelvin
    design[:, _LEVEL] = resistance_at(1.0, expected) / world.R_PER_KELVIN
    design[:, _VTS], design[:, _FORMER_VTS] = (
        vt_sigma * by_vts * each for each in (~hours.former, hours.former)
    )
    design[1:, _VTS_SINCE] = np.hypot(doubt, world.VT_WANDER) * by_vts[1:]
    measuring_k = np.hypot(world.VT_WANDER * np.abs(hours.load_ohm) / per_kelvin, _FINEST_K)
    alike = np.maximum(_HOURS_ALIKE / hours.stands_for_h, 1)
    weight = 1 / (alike * (measuring_k**2 + own_k**2))
    covariance = np.linalg.inv(design.T @ (design * weight[:, None]) + np.eye(len(_UNKNOWNS)))
    found = covariance @ design.T @ (weight * (hours.r_ohm - resistance_at(guess, expected)) / per_kelvin)

    # What δ does to the past hours as well goes into R₂₀.
    apart = design[0, _VTS] - weight[1:] @ design[1:, _VTS] / (weight[1:].sum() + TINY)
    coarseness_k = float(max(measuring_k[0], abs(apart) * np.sqrt(abs(covariance[_VTS, _VTS]))))
    return Fitted(
        expected + heating @ found, heating, covariance, own_k * np.sqrt(alike), weight, coarseness_k
    )


def _at_20(r_ohm: Estimate, celsius: Estimate) -> Estimate:
    warmer = float(resistance_at(1.0, celsius.value))
    by_temperature = world.R_PER_KELVIN * celsius.sigma * r_ohm.value / warmer
    return Estimate(r_ohm.value / warmer, float(np.hypot(r_ohm.sigma, by_temperature)) / abs(warmer))


def _hours(report: Report, k: int, r_ohm: float, past: Remembered | None) -> Hours:
    summary = report.problem.summaries[k]
    share = summary.frames / summary.frames.sum()
    v_from, i_from, _, i_to = summary.phasors.T
    start_us, end_us = summary.start_us + 1e6 * np.array([summary.span_s.min(), summary.span_s.max()])
    per_ohm = share @ ((i_from - i_to) / 2 / v_from) + 1e-12
    now = start_us, end_us, r_ohm, share @ summary.conditions[:, 2], 1 / per_ohm, np.inf, False
    if past is None:
        return Hours(*(np.array([each]) for each in now))
    log = past.log
    stands_for = np.diff(log.start_us, append=summary.start_us) / HOUR_US
    former = [
        each for each in set(past.pools.tolist()) if any(report.problem.pools[each][1].generations[VOLTAGES])
    ]
    earlier = (
        log.start_us,
        log.end_us,
        past.held.values[:, 0],
        log.heat,
        1 / past.held.per_ohm,
        np.maximum(stands_for, log.hours),
        np.isin(past.pools, former),
    )
    return Hours(*map(np.append, now, earlier))


def _sigma_of_vts(report: Report, k: int) -> float:
    """Of the difference of their ratios."""
    vts = report.problem.instruments.places[report.problem.line_signals[k, VOLTAGES], BASE, 0]
    return float(report.posterior.sigma((vts, np.array([1.0, -1.0]))))
