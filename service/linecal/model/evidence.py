"""What a report shows of a line's fit. Its size is bounded, however long the data."""

from pydantic import Field

from linecal.model.entries import Entry, Quantity, State

APART_SIGMAS = 4.0
"""Two estimates contradict each other beyond this. Chance alone does that once in 16,000 pairs."""

Drop = tuple[float, float]
"""A voltage drop in percent of the voltage: in phase with it, and in quadrature."""


class Trace(Entry):
    """Means over equal stretches of the horizon, oldest first. The lists are of one length."""

    time_s: list[float]
    """PMU time, in seconds since 1970."""
    current_a: list[float]
    raw: list[Drop]
    """The drop as measured."""
    by_nameplate: list[Drop] | None
    """As the nameplate predicts it from the measured currents."""
    corrected: list[Drop]
    """As measured, with the factors applied."""
    by_estimate: list[Drop]
    """As the estimate predicts it from the corrected currents."""


class Period(Entry):
    """What a stretch of the data gives on its own, with the instruments' common scale held still."""

    start_s: float
    end_s: float
    r_ohm: Quantity | None = None
    x_ohm: Quantity | None = None
    b_us: Quantity | None = None
    conductor_c: Quantity | None = None
    state: State = State()


class LineEvidence(Entry):
    trace: Trace | None = None
    periods: tuple[Period, ...] = ()
    """Parts of the horizon."""
    days: tuple[Period, ...] = ()
    """What the memory holds of the time before it."""
    scale_share: dict[str, float] = Field(default_factory=dict)
    """By parameter: the share of its variance that a reference VT and CT on this line would remove."""
