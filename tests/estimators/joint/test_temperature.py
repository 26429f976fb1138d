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


def sigmas_off(
    seed, amperes=500, x_ohm=44, heating=1, shine=1, wind=(2.5, 2.5), drift_k=0, ends=None, gale_h=None
):
    """Of the last hour's temperature. `wind` is the line's before and in that hour; the station's is steady.

    `ends` has the hour at which a column ends early. In the hour `gale_h` the station has a gale.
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
    columns = {"air_c": air, "wind_ms": np.where(gale_h == HOURS, 12, 2.5), "sun_wm2": SUN}
    columns |= {name: np.where(end >= HOURS, columns[name], np.nan) for name, end in (ends or {}).items()}
    time_us = np.roll(HOURS, 1) * HOUR_US
    hours = Hours(
        time_us,
        time_us,
        *(np.roll(each, 1) for each in (r_ohm, heat, load_ohm)),
        np.where(HOURS > 0, 1, np.inf),
        HOURS < 0,
    )
    series = WeatherSeries(HOURS.astype(np.int64) * HOUR_US, **columns)
    found = fitted(hours, weather_at(series, time_us, time_us), x_ohm, 1e-4, 0).mean(HOURS == 0)
    return (found.value - celsius[-1]) / found.sigma


CAUSES = {
    "a thick bundle": {"amperes": 1400, "heating": 0.3},
    "a conductor that the sun heats more": {"amperes": 150, "shine": 2.5},
    "a lull at the line": {"amperes": 1400, "wind": (2.5, 0.6)},
    "hours of other weather at the line": {"amperes": 700, "drift_k": 4},
    "a thermometer that has stopped": {"amperes": 150, "ends": {"air_c": 66}},
    "a wind gauge that stopped in a gale": {"amperes": 1400, "ends": {"wind_ms": 50}, "gale_h": 50},
    "a sun gauge that stopped at night": {"amperes": 150, "ends": {"sun_wm2": 60}},
    "a compensated line": {"x_ohm": 8, "amperes": 900},
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_temperatures_sigma_holds_with(cause):
    assert rms([sigmas_off(seed, **CAUSES[cause]) for seed in range(8)]) < 1.4
