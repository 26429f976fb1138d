"""A COMTRADE configuration (IEEE C37.111, of 1991, 1999 or 2013) whose analog channels are phasors."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta

from linecal.formats.recordings import limits
from linecal.formats.recordings.dates import readings_of, zone_of
from linecal.formats.recordings.headings import PARTS, Heading, read_heading
from linecal.formats.recordings.options import ReadOptions
from linecal.model.errors import InputError

_PART_OF_LETTER = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}
# The bits of C37.118's STAT that spoil a frame, as the schema for phasor data names them.
_BAD_BIT = re.compile(r"(.*?)[:_ ]*(?:PMU_?)?(DTVLD|DATA_?VALID|PMUERR|(?<=PMU_)ERROR|SYNC)", re.I)


@dataclass(frozen=True)
class Analog:
    heading: Heading
    factor: float
    offset: float


@dataclass(frozen=True)
class Config:
    analogs: list[Analog]
    digitals: list[Heading]
    rate: float | None
    """None where only the stamps give the time."""
    samples: int
    start_us: int
    stamp_us: float
    """The unit of the data's stamps."""
    form: str


class _Lines:
    def __init__(self, origin: str, text: str) -> None:
        self._origin = origin
        self._lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if k == 1 or line.strip()][
            ::-1
        ]
        self._last = (0, "")

    def take(self, fields: int = 1) -> list[str]:
        """The next line's fields; empty ones past the end of the line or the file."""
        self._last = self._lines.pop() if self._lines else (self._last[0] + 1, "")
        cells = [cell.strip() for cell in self._last[1].split(",")]
        return cells + [""] * (fields - len(cells))

    def error(self) -> InputError:
        number, line = self._last
        return InputError(
            f"{self._origin}: line {number}, {line[:80]!r}, is not what a COMTRADE configuration has there. "
            "Check the counts of channels on line 2, or export it again."
        )


def parse_config(origin: str, text: str, options: ReadOptions) -> Config:
    lines = _Lines(origin, text)
    try:
        config = _parse(origin, lines, options)
    except InputError:
        raise
    except (ValueError, LookupError, ArithmeticError):
        raise lines.error() from None
    if not any(analog.heading.role in ("angle", "imaginary") for analog in config.analogs):
        raise InputError(
            f"{origin}: holds waveforms or magnitudes, not phasors: no channel's phase field ends in `a`. "
            "Export synchrophasors from the PMU or its historian."
        )
    return config


def _parse(origin: str, lines: _Lines, options: ReadOptions) -> Config:
    year = lines.take(3)[2]
    analog_count, digital_count = (int(cell.rstrip("AaDd")) for cell in lines.take(3)[1:3])
    limits.check_width(origin, analog_count + digital_count)
    described = [_analog(lines.take(13)) for _ in range(analog_count)]
    digitals = [_digital(lines.take(2)[1]) for _ in range(digital_count)]
    lines.take()  # the nominal frequency
    rate_count = int(lines.take()[0])
    rates = [
        (float(rate), int(last)) for rate, last, *_ in (lines.take(2) for _ in range(max(rate_count, 1)))
    ]
    day, clock = lines.take(2)[:2]
    readings = readings_of(day)
    order = options.date_order or ("dmy" if year and year != "1991" else "mdy")
    hour, minute, second = clock.split(":")
    start = datetime.combine(
        readings.get(order) or readings["mdy" if order == "dmy" else "dmy"], time(int(hour), int(minute))
    )
    start += timedelta(seconds=float(second))
    lines.take()  # the trigger's time
    form = lines.take()[0].upper()
    if form not in ("ASCII", "BINARY", "BINARY32", "FLOAT32"):
        raise lines.error()
    stamp_us = float(lines.take()[0] or 1) * (1e-3 if len(second.partition(".")[2]) > 6 else 1)
    code = lines.take()[0]
    zone = zone_of(code if code[:1] in "+-" else f"+{code}") or zone_of(options.timezone or "UTC")
    if zone is None:
        raise InputError(f"--timezone {options.timezone}: is unknown; write Europe/Rome or -03:00.")
    start_us = (start.replace(tzinfo=zone) - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    rate = rates[0][0] if rate_count == 1 and rates[0][0] > 0 else None
    return Config(_named_apart(described), digitals, rate, rates[-1][1], start_us, stamp_us, form)


def _analog(fields: list[str]) -> tuple[Analog, str]:
    """With the phase's letter."""
    _, name, phase, _, unit, factor, offset = fields[:7]
    part = _PART_OF_LETTER.get(phase[-1:].lower(), "") if len(phase) > 1 or phase in ("m", "a") else ""
    heading = read_heading([name.replace(":", "/", 1), part or "frequency" * (phase == "F"), unit])
    ratio = 1.0
    if fields[12].upper() == "S" and heading.role in PARTS and heading.role != "angle":
        ratio = float(fields[10]) / float(fields[11])
    heading = replace(heading, text=name, usual_unit="rad", plain=False)
    return Analog(heading, float(factor) * ratio, float(offset or 0) * ratio), phase[:-1] if part else phase


def _named_apart(described: list[tuple[Analog, str]]) -> list[Analog]:
    """Where three phases share a name, each gains its letter."""
    counts = Counter((each.heading.name, each.heading.role, each.heading.kind) for each, _ in described)
    shared = {name for (name, role, _), count in counts.items() if count > 1 and role in PARTS}
    return [
        replace(each, heading=replace(each.heading, name=f"{each.heading.name}.{phase}"))
        if each.heading.name in shared
        else each
        for each, phase in described
    ]


def _digital(name: str) -> Heading:
    found = _BAD_BIT.fullmatch(name)
    return Heading(name, "error", found[1] and f"{found[1]}/") if found else Heading(name)
