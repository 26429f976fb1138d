"""A method's answer, before `determined` and `status` are judged by the common rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from linecal.model.arrays import Floats
from linecal.model.evidence import LineEvidence
from linecal.model.results import Finding, Fit, State

_NO_STATE = State()


class Estimate(NamedTuple):
    value: float
    sigma: float
    """One standard uncertainty, instruments' unknown errors included."""
    doubtful: bool = False
    """Set where the method knows that the sigma cannot be trusted; it is then never `determined`."""


@dataclass(frozen=True)
class FactorEstimate:
    """true = measured × ratio × exp(j angle)"""

    ratio: Estimate
    angle_rad: Estimate
    limit_growth: float = 1.0
    """How many times wider its class is at this load than at the rated one."""


@dataclass(frozen=True, eq=False)
class MatrixEstimate:
    """Each array is (3, 3, 3): R in ohms, X in ohms and B in microsiemens, each a 3 × 3 matrix."""

    value: Floats
    sigma: Floats


@dataclass(frozen=True)
class LineEstimate:
    """Whole-line totals of the equivalent pi at nominal frequency, without declared reactors."""

    r_ohm: Estimate | None = None
    x_ohm: Estimate | None = None
    b_us: Estimate | None = None
    g_us: Estimate | None = None
    r0_ohm: Estimate | None = None
    x0_ohm: Estimate | None = None
    b0_us: Estimate | None = None
    phase_matrices: MatrixEstimate | None = None
    sequence_matrices: MatrixEstimate | None = None
    xc_ohm: Estimate | None = None
    r20_ohm: Estimate | None = None
    conductor_c: Estimate | None = None
    state: State = _NO_STATE
    fit: Fit | None = None
    evidence: LineEvidence | None = None
    """As much as a verdict needs."""
    more_evidence: Callable[[], LineEvidence] | None = None
    """With the bulky parts too, for the few lines that are shown."""


@dataclass(frozen=True)
class Solution:
    lines: Mapping[str, LineEstimate] = field(default_factory=dict)
    """By branch id. A branch with no usable data is absent."""
    factors: Mapping[str, FactorEstimate] = field(default_factory=dict)
    """Positive sequence, by signal id."""
    phase_factors: Mapping[str, FactorEstimate] = field(default_factory=dict)
    """By channel, from methods that calibrate each phase."""
    findings: tuple[Finding, ...] = ()
    converged: bool = True
    """If false, nothing is published as determined."""
    iterations: int = 0
    memory_start_us: int | None = None
    warm_start: object = None
    """The method's own; it alone comes back, in `Evidence.previous`."""
    posterior: object = None
    """The method's own account of its uncertainty, for those who build on it."""
