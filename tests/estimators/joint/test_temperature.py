"""Conductors and weather that are not the usual ones. Each case has one cause."""

import numpy as np
import pytest

from linecal.estimators.joint.temperature import Hours, fitted
from linecal.estimators.physics.weather import weather_at
from linecal.model.time import HOUR_US
from linecal.model.weather import WeatherSeries
from tests.support.lone_lines import rms

HOURS = np.arange(73.0)
SUN = 900 * np.sin(np.pi * (HOURS + 6) / 12).clip(0)
"""The last hour is a noon."""


def sigmas_off(seed, amperes=500, x_ohm=44, heating=1, shine=1, wind=(2.5, 2.5), drift_k=0, missing=()):
    """Of the last hour's temperature. `wind` is the line's before and in that hour; the station's is steady.

    `missing` has the columns that end 6 hours early. R is measured too coarsely to hide the weather's part.
    """
    random, air = np.random.default_rng(seed), 12 + 6 * np.sin(np.pi * (HOURS + 3) / 12)
    heat = (amperes / 1e3 * (1 + 0.3 * np.sin(np.pi * HOURS / 36 + 1))) ** 2
    cooling = np.sqrt(2.5 / np.where(HOURS[-1] > HOURS, *wind))
    celsius = (
        air
        + cooling * (heating * 8.7 * heat + shine * 0.005 * SUN)
        + drift_k * random.normal(size=13).repeat(6)[:73]
    )
    load_ohm = 2e5 / (1e3 * np.sqrt(heat)) + 0j
    r_ohm = 4.1 * (1 + 0.00403 * (celsius - 20)) + 3e-5 * load_ohm.real * random.normal(size=73)
    columns = {"air_c": air, "wind_ms": 2.5 + 0 * air, "sun_wm2": SUN}
    columns |= {name: np.where(HOURS < 67, columns[name], np.nan) for name in missing}
    time_us = np.roll(HOURS, 1) * HOUR_US
    hours = Hours(
        time_us,
        time_us,
        *(np.roll(each, 1) for each in (r_ohm, heat, load_ohm)),
        1 + 5.0 * (HOURS > 0),
        HOURS < 0,
    )
    series = WeatherSeries(HOURS.astype(np.int64) * HOUR_US, **columns)
    found = fitted(hours, weather_at(series, time_us, time_us), x_ohm, 1e-4, 0).mean(HOURS == 0)
    return (found.value - celsius[-1]) / found.sigma


@pytest.mark.parametrize(
    "cause",
    [
        {"amperes": 1400, "heating": 0.3},
        {"shine": 2},
        {"amperes": 1400, "wind": (2.5, 0.8)},
        {"amperes": 1400, "wind": (2.5, 0.3), "missing": ["wind_ms"]},
        {"missing": ["sun_wm2"]},
        {"missing": ["air_c"]},
        {"x_ohm": 8, "amperes": 900},
    ],
    ids=[
        "a thick bundle",
        "a dark conductor",
        "a lull at the line",
        "no wind",
        "no sun",
        "stale air",
        "compensated",
    ],
)
def test_the_temperatures_sigma_holds(cause):
    assert rms([sigmas_off(seed, **cause) for seed in range(8)]) < 2
