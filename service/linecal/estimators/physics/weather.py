"""The weather at a line over stretches of time, from readings that may be sparse, stale or partial."""

from typing import NamedTuple

import numpy as np

from linecal.estimators import assumptions as world
from linecal.model.arrays import Floats
from linecal.model.time import HOUR_US
from linecal.model.weather import WeatherSeries

_CALM_MS = 0.6  # natural convection cools as much as this wind (IEEE 738)
_FRESH_H = 3.0  # wind and sun that are older say nothing
_USUAL_SUN_WM2 = 200.0


class Air(NamedTuple):
    celsius: Floats
    cooling: Floats
    """What a rise above the air is multiplied by in this wind."""
    sun_k: Floats
    """The sun's heating in the usual wind."""
    doubt_k: Floats
    """What the age of the air's nearest reading adds to the sigma."""


def wind_cooling(wind_ms: Floats) -> Floats:
    """√(v₀ / v): forced convection grows about as the root of the wind speed (IEEE 738, equation 3)."""
    return np.asarray(np.sqrt(world.USUAL_WIND_MS / np.maximum(wind_ms, _CALM_MS)))


def weather_at(series: WeatherSeries, start_us: Floats, end_us: Floats) -> Air:
    middle_us = (start_us + end_us) / 2

    def read(values: Floats) -> tuple[Floats, Floats]:
        """The value between the readings that have one, and the hours to the nearest of those."""
        known = np.isfinite(values)
        if not known.any():
            return np.zeros(len(middle_us)), np.full(len(middle_us), np.inf)
        time_us = series.time_us[known]
        after = np.searchsorted(time_us, middle_us)
        age_h = np.abs(time_us.take([after - 1, after], mode="clip") - middle_us).min(0) / HOUR_US
        return np.interp(middle_us, time_us, values[known]), age_h

    (air, air_h), (wind, wind_h), (sun, sun_h) = map(read, (series.air_c, series.wind_ms, series.sun_wm2))
    return Air(
        air,
        wind_cooling(np.where(wind_h > _FRESH_H, world.USUAL_WIND_MS, wind)),
        np.where(sun_h > _FRESH_H, _USUAL_SUN_WM2, sun) * world.SUN_K_PER_WM2,
        np.minimum(world.WARMING_K_PER_HOUR * air_h, world.TEMPERATURE_SHARED_K),
    )
