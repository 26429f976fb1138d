"""Wang's power flows of the IEEE 118-bus system at 345 kV: the data, the truth, and draws of errors."""

import cmath
import csv
import gzip
import json
import math
from functools import cache

import numpy as np

from linecal.model.measurements import Measurements
from linecal.model.network_file import load_network
from linecal.model.time import from_iso
from linecal.simulate.errors import WANG, measure
from tests.support.data import DATA

FOLDER = DATA / "ieee118"
FIRST_LINE = "68-81"
"""The line with the reference."""


@cache
def network():
    """The reference at bus 81, and nameplates up to 10% off."""
    return load_network(FOLDER / "network.toml")


def noise_free():
    return _read("noise-free.csv.gz")


def measured():
    """The stored draw of the paper's errors; `measured_factors` has its truth."""
    return _read("measured.csv.gz")


def truth():
    """{line id: {"r_ohm", "x_ohm", "b_us"}}"""
    return _truth()["lines"]


def measured_factors():
    """{channel: complex factor} of the stored draw."""
    entries = next(table for name, table in _truth().items() if name != "lines" and isinstance(table, dict))
    return {name: cmath.rect(e["ratio"], math.radians(e["angle_deg"])) for name, e in entries.items()}


def draw(seed, model=WANG, of=None):
    """(measurements, {channel: complex factor}) under new errors; `of` is another network file's."""
    return measure(of or network(), noise_free(), model, seed)


@cache
def _truth():
    return json.loads((FOLDER / "truth.json").read_text())


@cache
def _read(name):
    with gzip.open(FOLDER / name, "rt") as file:
        header, *rows = csv.reader(file)
    numbers = np.array([row[1:] for row in rows], float)
    values = numbers[:, 0::2] * np.exp(1j * np.radians(numbers[:, 1::2]))
    values.flags.writeable = False
    channels = tuple(column.removesuffix(".mag") for column in header[1::2])
    return Measurements("ieee118", 30, np.array([from_iso(row[0]) for row in rows]), channels, values)
