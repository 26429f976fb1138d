"""PSS/E RAW files, revisions 33 to 35."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Literal

from linecal.formats.grid_models.raw_records import Record, records, sections
from linecal.formats.grid_models.text import (
    ASSUMED_KV,
    BranchIds,
    Edit,
    Editor,
    ModelText,
    Parsed,
    assumed_kv_note,
)
from linecal.model.errors import InputError
from linecal.model.grid import GridBranch, GridBus, GridGenerator, GridModel

_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switch", "transformer", "area", "two-terminal"),
    *("vsc", "correction", "multi-terminal", "multi-section", "zone", "transfer", "owner", "facts"),
    *("switched shunt", "gne", "induction"),
)
# Devices whose records name their buses among their first values. They are not modelled, so their
# buses must not be taken for ones where nothing is injected.
_OTHER_DEVICES = {
    "two-terminal": 1,
    "vsc": 1,
    "multi-terminal": 1,
    "facts": 3,
    "switched shunt": 1,
    "induction": 1,
}
_KINDS: dict[float, Literal["pv", "slack"]] = {2: "pv", 3: "slack"}


def parse(text: ModelText) -> Parsed:
    lines = records(text)
    header = next((line for line in lines if line.fields), None)
    revision = header.word(2) if header else ""
    if header is None or revision not in ("33", "34", "35"):
        found = f"is PSS/E revision {revision}" if revision.isdigit() else "is not a model that linecal knows"
        raise InputError(f"{text.path}: {found}. Give PSS/E RAW 33 to 35, a MATPOWER .m file or a CGMES zip.")
    list(islice(lines, 2))  # the titles
    reader = _Reader(int(revision), header.number(1, 100.0) or 100.0, _sections(text, lines, int(revision)))
    model = GridModel(
        format="raw",
        base_mva=reader.base_mva,
        frequency_hz=header.number(5, 0.0) or None,
        buses=tuple(reader.buses.values()),
        branches=tuple(reader.branches),
        generators=tuple(reader.generators),
        notes=tuple(reader.notes),
    )
    return Parsed(model, reader.editors)


def _sections(text: ModelText, lines: Iterator[Record], revision: int) -> dict[str, list[Record]]:
    found = list(sections(lines))
    first = found[0][0]
    if revision > 33 and not (first and first[0].word(0).isdigit()):
        found = found[1:]  # the system-wide data, which revision 34 may leave out
    names = [name for name in _SECTIONS if revision > 33 or name != "switch"]
    if not found or (not found[-1][1] and len(found) <= names.index("transformer") + 1):
        raise InputError(f"{text.path}: ends before its transformer data do. Export the whole case again.")
    return defaultdict(list, {name: section for name, (section, _) in zip(names, found, strict=False)})


class _Reader:
    def __init__(self, revision: int, base_mva: float, found: Mapping[str, list[Record]]) -> None:
        self.base_mva = base_mva
        self.buses: dict[str, GridBus] = {}
        self.branches: list[GridBranch] = []
        self.generators: list[GridGenerator] = []
        self.editors: dict[str, Editor] = {}
        self.notes = list(assumed_kv_note(sum(record.number(2, 0.0) <= 0 for record in found["bus"])))
        self._revision = revision
        self._ids = BranchIds()
        for record in found["bus"]:
            self._read_bus(record)
        self._read_devices(found)
        for record in found["branch"]:
            self._read_line(record)
        for record in found["switch"]:
            self._read_switch(record)
        windings = iter(found["transformer"])
        for record in windings:
            self._read_transformer(record, windings)

    def _bus(self, record: Record, index: int) -> GridBus:
        if record.bus(index) not in self.buses:
            raise record.fault(f"bus {record.bus(index)} is not in the bus data; add it.")
        return self.buses[record.bus(index)]

    def _add(self, bus: GridBus, load: complex = 0, shunt: complex = 0, injects: bool = False) -> None:
        bus = self.buses[bus.id]
        self.buses[bus.id] = replace(
            bus,
            load_mw=bus.load_mw + load.real,
            load_mvar=bus.load_mvar + load.imag,
            shunt_mw=bus.shunt_mw + shunt.real,
            shunt_mvar=bus.shunt_mvar + shunt.imag,
            injects=bus.injects or injects,
        )

    def _read_bus(self, record: Record) -> None:
        if record.bus(0) in self.buses:
            raise record.fault(f"bus {record.bus(0)} is listed twice; remove one.")
        self.buses[record.bus(0)] = GridBus(
            id=record.bus(0),
            name=record.word(1, record.bus(0)),
            kv=max(record.number(2, 0.0), 0) or ASSUMED_KV,
            kind=_KINDS.get(record.number(3, 1), "pq"),
            voltage_pu=record.number(7, 1.0),
            angle_deg=record.number(8, 0.0),
        )

    def _read_devices(self, found: Mapping[str, list[Record]]) -> None:
        for record in found["load"]:
            p, q, p_current, q_current, p_shunt, q_shunt = (record.number(k, 0.0) for k in range(5, 11))
            load = complex(p + p_current + p_shunt, q + q_current - q_shunt)
            self._add(self._bus(record, 0), load=load * bool(record.number(2, 1)), injects=True)
        for record in found["fixed shunt"]:
            shunt = complex(record.number(3, 0.0), record.number(4, 0.0))
            self._add(self._bus(record, 0), shunt=shunt * bool(record.number(2, 1)))
        newest = self._revision == 35
        for record in found["generator"]:
            self._add(self._bus(record, 0), injects=True)
            if record.number(15 if newest else 14, 1):
                mw, mvar, voltage = record.number(2, 0.0), record.number(3, 0.0), record.number(6, 1.0)
                self.generators.append(GridGenerator(record.bus(0), mw, mvar, voltage))
        for record in found["switched shunt"]:
            if record.number(4 if newest else 3, 1):
                self._add(self._bus(record, 0), shunt=1j * record.number(11 if newest else 9, 0.0))
        for section, width in _OTHER_DEVICES.items():
            for name in {record.word(k) for record in found[section] for k in range(width)} & set(self.buses):
                self._add(self.buses[name], injects=True)

    def _read_line(self, record: Record) -> None:
        near, far = self._bus(record, 0), self._bus(record, 1)
        _refuse_decimal_comma(record)
        shunts = 9 if self._revision == 33 else 19
        near_pu, far_pu = record.number(shunts + 1, 0.0), record.number(shunts + 3, 0.0)
        # An end shunt is a reactor if negative. Some exporters put the line's charging there.
        charging_pu = max(near_pu, 0) + max(far_pu, 0)
        ohm = far.kv**2 / self.base_mva
        name, _ = self._ids.take(near.id, far.id)
        self.branches.append(
            GridBranch(
                id=name,
                from_bus=near.id,
                to_bus=far.id,
                r_ohm=record.number(3, 0.0) * ohm,
                x_ohm=record.number(4) * ohm,
                b_us=(record.number(5, 0.0) + charging_pu) / ohm * 1e6,
                circuit=record.word(2, "1"),
                name=record.word(6) if self._revision > 33 else "",
                transformer=near.kv != far.kv,
                ratio=near.kv / far.kv,
                from_reactor_mvar=max(0.0, -near_pu) * self.base_mva,
                to_reactor_mvar=max(0.0, -far_pu) * self.base_mva,
                in_service=record.number(shunts + 4, 1) > 0,
            )
        )
        self.editors[name] = partial(_line_edits, record, ohm, charging_pu)

    def _read_switch(self, record: Record) -> None:
        near, far = self._bus(record, 0), self._bus(record, 1)
        name, _ = self._ids.take(near.id, far.id)
        x_ohm = record.number(3, 1e-4) * far.kv**2 / self.base_mva
        closed = record.number(16, 1) > 0
        self.branches.append(
            GridBranch(
                name, near.id, far.id, 0, x_ohm, 0, record.word(2, "1"), in_service=closed, writable=()
            )
        )

    def _read_transformer(self, head: Record, rest: Iterator[Record]) -> None:
        count = 3 if head.number(2, 0) else 2
        impedance, *windings = [*islice(rest, count + 1)] or [head]
        if len(windings) < count:
            raise head.fault(f"this transformer needs {count + 2} lines; the record is cut short.")
        buses = [self._bus(head, k) for k in range(count)]
        taps = [
            _tap_pu(head.number(4, 1), winding, bus) for winding, bus in zip(windings, buses, strict=True)
        ]
        self._add(buses[0], shunt=self._magnetising_mva(head, impedance, windings[0], buses[0]))
        pairs = [self._impedance_pu(head, impedance, 3 * k) for k in range(1 if count == 2 else 3)]
        status = head.number(11, 1)
        if count == 2:
            ohm = (taps[1] * buses[1].kv) ** 2 / self.base_mva
            name = self._add_winding(head, windings[0], buses[0], buses[1], taps[0] / taps[1], pairs[0] * ohm)
            self.branches[-1] = replace(self.branches[-1], in_service=status > 0, writable=("r_ohm", "x_ohm"))
            own_mva = self.base_mva if head.number(5, 1) == 1 else impedance.number(2, self.base_mva)
            own_ohm = ohm * self.base_mva / own_mva
            as_loss_mva = own_mva if head.number(5, 1) == 3 else None
            self.editors[name] = partial(
                _transformer_edits, impedance, self.branches[-1], own_ohm, as_loss_mva
            )
            return
        star = GridBus(
            "star-" + "-".join([*(bus.id for bus in buses), head.word(3, "1")]), head.word(10), buses[0].kv
        )
        self.buses[star.id] = star
        for k, switched_off in enumerate((4, 2, 3)):
            leg_ohm = (sum(pairs) / 2 - pairs[(k + 1) % 3]) * star.kv**2 / self.base_mva
            self._add_winding(head, windings[k], buses[k], star, taps[k], leg_ohm)
            self.branches[-1] = replace(self.branches[-1], in_service=status not in (0, switched_off))

    def _add_winding(
        self, head: Record, winding: Record, near: GridBus, far: GridBus, tap: float, z: complex
    ) -> str:
        name, _ = self._ids.take(near.id, far.id)
        self.branches.append(
            GridBranch(
                id=name,
                from_bus=near.id,
                to_bus=far.id,
                r_ohm=z.real,
                x_ohm=z.imag,
                b_us=0.0,
                circuit=head.word(3, "1"),
                name=head.word(10),
                transformer=True,
                ratio=tap * near.kv / far.kv,
                shift_deg=winding.number(2, 0.0),
                writable=(),
            )
        )
        return name

    def _impedance_pu(self, head: Record, record: Record, first: int) -> complex:
        """On the system base. CZ 2 is on the winding's base; CZ 3 gives load loss in watts, and |Z|."""
        r, x, mva = (
            record.number(first, 0.0),
            record.number(first + 1),
            record.number(first + 2, self.base_mva),
        )
        if head.number(5, 1) == 1:
            return complex(r, x)
        if mva <= 0:
            raise record.fault("the winding's base MVA must be over 0.")
        if head.number(5, 1) == 3:
            r = r / 1e6 / mva
            x = math.copysign(math.sqrt(max(x**2 - r**2, 0)), x)
        return complex(r, x) * self.base_mva / mva

    def _magnetising_mva(self, head: Record, impedance: Record, winding: Record, bus: GridBus) -> complex:
        """CM 2 gives the no-load loss in watts, and the exciting current on the winding's base."""
        g, b = head.number(7, 0.0), head.number(8, 0.0)
        if head.number(6, 1) == 1:
            return complex(g, b) * self.base_mva
        mw, mva = g / 1e6, b * impedance.number(2, self.base_mva)
        return (
            complex(mw, -math.sqrt(max(mva**2 - mw**2, 0)))
            * (bus.kv / (winding.number(1, 0.0) or bus.kv)) ** 2
        )


def _refuse_decimal_comma(record: Record) -> None:
    """It would part a line's R, X or B in two, and move every later value one place on."""
    for k in (3, 4, 5):
        whole, fraction = [*(field.text for field in record.fields[k : k + 2]), "", ""][:2]
        # A rating may follow a B of 0, and a round X an R of 0; but neither begins with a zero.
        telling = fraction.startswith("0") or (k == 4 and whole == "0")
        if whole.isdigit() and fraction.isdigit() and fraction.strip("0") and telling:
            raise record.fault(f"{whole},{fraction} seems to have a decimal comma; write a point.")


def _tap_pu(code: float, winding: Record, bus: GridBus) -> float:
    """CW 1 is in per unit of the bus, CW 2 in kV, CW 3 in per unit of the winding's nominal voltage."""
    if code == 2:
        tap = winding.number(0, bus.kv) / bus.kv
    else:
        tap = winding.number(0, 1.0) * ((winding.number(1, 0.0) or bus.kv) / bus.kv if code == 3 else 1)
    if tap <= 0:
        raise winding.fault("the winding's ratio must be over 0.")
    return tap


def _line_edits(
    record: Record, base_ohm: float, charging_pu: float, values: Mapping[str, float]
) -> list[Edit]:
    edits = [
        record.edit(k, values[name] / base_ohm) for k, name in ((3, "r_ohm"), (4, "x_ohm")) if name in values
    ]
    if "b_us" in values:
        edits.append(record.edit(5, values["b_us"] * base_ohm / 1e6 - charging_pu))
    return edits


def _transformer_edits(
    record: Record, old: GridBranch, base_ohm: float, as_loss_mva: float | None, values: Mapping[str, float]
) -> list[Edit]:
    r, x = values.get("r_ohm", old.r_ohm) / base_ohm, values.get("x_ohm", old.x_ohm) / base_ohm
    if as_loss_mva is not None:
        r, x = r * as_loss_mva * 1e6, math.copysign(math.hypot(r, x), x)
    edits = [record.edit(0, r)] if "r_ohm" in values else []
    if "x_ohm" in values or (edits and as_loss_mva is not None):
        edits.append(record.edit(1, x))
    return edits
