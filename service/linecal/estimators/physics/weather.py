"""The weather at a line over stretches of time, from readings that may be sparse, stale or partial."""

from typing import NamedTuple

import numpy as np

from linecal.estimators import assumptions as world
from linecal.model.arrays import Floats
from linecal.model.time import HOUR_US
from linecal.model.weather import WeatherSeries

_CALM_MS = 0.6  # natural convection cools as much as this wind (IEEE 738)
_FRESH_H = 3.0  # wind and sun that are older say nothing
_WIND_ERROR, _NO_WIND_ERROR = 0.3, 0.8  # from calm to 10 m/s, the heating falls fourfold
_USUAL_SUN_WM2 = 200.0


class Air(NamedTuple):
    celsius: Floats
    cooling: Floats
    """What a rise above the air is multiplied by in this wind."""
    cooling_error: Floats
    """Relative: the line's wind is not the station's."""
    sun_k: Floats
    """The sun's heating in the usual wind."""
    doubt_k: Floats
    """What gaps, stale readings and missing columns add to the sigma."""


def wind_cooling(wind_ms: Floats) -> Floats:
    """√(v₀ / v): forced convection grows about as the root of the wind speed (IEEE 738, equation 3)."""
    return np.asarray(np.sqrt(world.USUAL_WIND_MS / np.maximum(wind_ms, _CALM_MS)))


def weather_at(series: WeatherSeries, start_us: Floats, end_us: Floats) -> Air:
    middle_us = (start_us + end_us) / 2

    def read(values: Floats) -> tuple[Floats, Floats]:
        """The value between its readings, and the hours to the nearest of those."""
        known = np.isfinite(values)
        if not known.any():
            return np.zeros(len(middle_us)), np.full(len(middle_us), np.inf)
        time_us = series.time_us[known]
        after = np.searchsorted(time_us, middle_us)
        nearest = np.minimum(
            *(np.abs(time_us[np.clip(k, 0, len(time_us) - 1)] - middle_us) for k in (after - 1, after))
        )
        return np.interp(middle_us, time_us, values[known]), nearest / HOUR_US

    (air, age_h), (wind, wind_age_h), (sun, sun_age_h) = map(
        read, (series.air_c, series.wind_ms, series.sun_wm2)
    )
    sunless = sun_age_h > _FRESH_H
    stale_k = np.minimum(world.WARMING_K_PER_HOUR * age_h, world.TEMPERATURE_SHARED_K)
    return Air(
        air,
        np.where(wind_age_h > _FRESH_H, 1, wind_cooling(wind)),
        np.where(wind_age_h > _FRESH_H, _NO_WIND_ERROR, _WIND_ERROR),
        np.where(sunless, _USUAL_SUN_WM2, sun) * world.SUN_K_PER_WM2,
        np.hypot(stale_k, sunless * 1.5 * _USUAL_SUN_WM2 * world.SUN_K_PER_WM2),
    )
