"""The results document, as `estimate --json`, the API and the results topic give it."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

SCHEMA = 1

Status = Literal["no_data", "suspect", "weak", "ok"]

WIRING_FAULTS = frozenset(
    {
        "reversed_polarity",
        "phase_rotation",
        "swapped_phases",
        "line_to_line",
        "wrong_ratio",
        "time_offset",
        "factor_step",
    }
)


def _absent(value: object) -> bool:
    return value is None


def _optional() -> Any:
    """A key that only some methods write."""
    return Field(None, exclude_if=_absent)


class Entry(BaseModel):
    # Unknown keys are ignored, so that a record of a later release still opens.
    model_config = ConfigDict(
        frozen=True, populate_by_name=True, serialize_by_alias=True, allow_inf_nan=False
    )


class Quantity(Entry):
    value: float
    sigma: float = Field(description="One standard uncertainty, instruments' unknown errors included.")
    determined: bool = Field(description="False where the data add too little to the nameplate or class.")


class Factor(Entry):
    """true = measured × ratio × exp(j angle)"""

    ratio: Quantity | None = None
    angle_deg: Quantity | None = None


class EndFactors(Entry):
    v: Factor = Factor()
    i: Factor = Factor()


class Matrices(Entry):
    """3 × 3, by rows."""

    r_ohm: list[list[Quantity | None]]
    x_ohm: list[list[Quantity | None]]
    b_us: list[list[Quantity | None]]


class LineResult(Entry):
    id: str
    status: Status
    r_ohm: Quantity | None = None
    x_ohm: Quantity | None = None
    b_us: Quantity | None = None
    from_end: EndFactors = Field(EndFactors(), alias="from")
    to_end: EndFactors = Field(EndFactors(), alias="to")
    data_end: str | None = Field(None, description="The end of the newest window with data of this line.")
    g_us: Quantity | None = _optional()
    r0_ohm: Quantity | None = _optional()
    x0_ohm: Quantity | None = _optional()
    b0_us: Quantity | None = _optional()
    phase_matrices: Matrices | None = _optional()
    """Phases A, B, C."""
    sequence_matrices: Matrices | None = _optional()
    """Zero, positive, negative."""


class ChannelResult(Factor):
    id: str


class Finding(Entry):
    kind: str
    subject: str
    message: str

    @property
    def id(self) -> str:
        return f"{self.kind}/{self.subject}"


class Results(Entry):
    schema_version: int = Field(SCHEMA, alias="schema")
    method: str
    start: str | None
    end: str | None
    frames: int
    converged: bool = True
    lines: list[LineResult]
    channels: list[ChannelResult]
    findings: list[Finding]
