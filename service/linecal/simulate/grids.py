"""The grids to simulate: the demo's, one line, or any planning model."""

from dataclasses import replace
from pathlib import Path

from linecal.formats.grid_models import read_grid_model
from linecal.model.grid import GridBranch, GridBus, GridGenerator, GridModel
from linecal.simulate.operation import ORDINARY, START_US, STEADY, Variation
from linecal.simulate.scenario import Metering, Scenario, blocks, build

__all__ = [
    "DEMO_METERING",
    "ORDINARY",
    "START_US",
    "STEADY",
    "Metering",
    "Scenario",
    "Variation",
    "blocks",
    "build",
    "demo",
    "demo_model",
    "from_case",
    "one_line",
]

DEMO_METERING = Metering(transformers=True)

_PER_KM = {345: (0.034, 0.37, 4.5), 230: (0.058, 0.48, 3.4)}  # ohms, ohms, microsiemens
_DEMO_BUSES = (  # name, kV, load in MW and Mvar, generation in MW
    ("ALDER", 345, 0, 0, 900),
    ("BIRCH", 345, 320, 90, 0),
    ("CEDAR", 345, 410, 130, 0),
    ("ELM", 345, 60, 20, 650),
    ("FIR", 345, 280, 70, 0),
    ("HAZEL", 345, 0, 0, 0),
    ("LARCH", 345, 0, 0, 380),
    ("MAPLE", 230, 60, 15, 0),
    ("OAK", 230, 230, 60, 0),
    ("PINE", 230, 170, 40, 0),
    ("ROWAN", 230, 30, 10, 210),
)
_DEMO_LINES = (  # from, to, km
    ("ALDER", "BIRCH", 96),
    ("ALDER", "BIRCH", 101),
    ("BIRCH", "CEDAR", 74),
    ("ALDER", "CEDAR", 168),
    ("ELM", "CEDAR", 122),
    ("ELM", "FIR", 88),
    ("FIR", "HAZEL", 57),
    ("BIRCH", "HAZEL", 133),
    ("LARCH", "FIR", 264),
    ("MAPLE", "OAK", 46),
    ("MAPLE", "PINE", 63),
    ("ROWAN", "OAK", 81),
    ("ROWAN", "PINE", 54),
)


def demo_model() -> GridModel:
    """An invented grid: two meshes joined by a transformer, a double circuit, and a line with reactors."""
    kv = {name: level for name, level, *_ in _DEMO_BUSES}
    buses = [
        GridBus(name, name, level, "pv" if output else "pq", mw, mvar, injects=bool(mw or output))
        for name, level, mw, mvar, output in _DEMO_BUSES
    ]
    buses[0] = replace(buses[0], kind="slack")
    branches: dict[str, GridBranch] = {}
    for near, far, km in _DEMO_LINES:
        second = f"{near}-{far}" in branches
        name = f"{near}-{far}" + "-2" * second
        r, x, b = (round(km * each, 4) for each in _PER_KM[kv[near]])
        mvar = 40.0 * (km > 200)
        branches[name] = GridBranch(
            name, near, far, r, x, b, str(1 + second), from_reactor_mvar=mvar, to_reactor_mvar=mvar
        )
    transformer = GridBranch("HAZEL-MAPLE", "HAZEL", "MAPLE", 0.32, 13.2, 0.0, transformer=True, ratio=1.48)
    generators = tuple(GridGenerator(name, output, 0, 1.02) for name, *_, output in _DEMO_BUSES if output)
    return GridModel("matpower", 100, 60, tuple(buses), (*branches.values(), transformer), generators)


def demo(metering: Metering = DEMO_METERING, variation: Variation = ORDINARY, seed: int = 0) -> Scenario:
    """13 lines and a transformer, with one reference."""
    model = demo_model()
    return build(model, metering, variation, seed, {name: name for name in model.bus})


def one_line(
    r_ohm: float = 4.1,
    x_ohm: float = 44.0,
    b_us: float = 540.0,
    *,
    kv: float = 345,
    load_mw: float = 400,
    reactor_mvar: float = 0,
    frequency_hz: float = 60,
    metering: Metering | None = None,
    variation: Variation = ORDINARY,
    seed: int = 0,
) -> Scenario:
    """The line "A-B" feeds a load at B, where its reactor is too. The reference is at A."""
    buses = GridBus("A", "A", kv, "slack"), GridBus("B", "B", kv, "pq", load_mw, load_mw / 5, injects=True)
    line = GridBranch("A-B", "A", "B", r_ohm, x_ohm, b_us, to_reactor_mvar=reactor_mvar)
    model = GridModel("matpower", 100, frequency_hz, buses, (line,), (GridGenerator("A", load_mw, 0, 1.02),))
    return build(model, metering, variation, seed, {"A": "A", "B": "B"})


def from_case(
    path: Path | str, metering: Metering | None = None, variation: Variation = ORDINARY, seed: int = 0
) -> Scenario:
    """A MATPOWER, PSS/E RAW or CGMES model. All of it is solved; `metering` picks what is measured."""
    return build(read_grid_model(Path(path)), metering, variation, seed)
