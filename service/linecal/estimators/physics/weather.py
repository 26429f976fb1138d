"""The weather at a line over stretches of time, from readings that may be sparse, stale or partial."""

from typing import NamedTuple

import numpy as np

from linecal.estimators import assumptions as world
from linecal.model.arrays import Floats
from linecal.model.time import HOUR_US
from linecal.model.weather import WeatherSeries

_CALM_MS = 0.6  # natural convection cools as much as this wind (IEEE 738)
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
    """The series must have the air's temperature at some time."""
    middle_us = (start_us + end_us) / 2

    def read(values: Floats, usual: float) -> Floats:
        known = np.isfinite(values)
        if not known.any():
            return np.full(len(middle_us), usual)
        return np.asarray(np.interp(middle_us, series.time_us[known], values[known]))

    time_us = series.time_us[np.isfinite(series.air_c)]
    after = np.searchsorted(time_us, middle_us)
    age_h = np.abs(time_us.take([after - 1, after], mode="clip") - middle_us).min(0) / HOUR_US
    return Air(
        read(series.air_c, np.nan),
        wind_cooling(read(series.wind_ms, world.USUAL_WIND_MS)),
        read(series.sun_wm2, _USUAL_SUN_WM2) * world.SUN_K_PER_WM2,
        np.minimum(world.WARMING_K_PER_HOUR * age_h, world.TEMPERATURE_SHARED_K),
    )
