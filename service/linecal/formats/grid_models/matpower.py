"""MATPOWER case files, version 2."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Literal

from linecal.formats.grid_models.text import (
    ASSUMED_KV,
    BranchIds,
    Edit,
    Editor,
    ModelText,
    Parsed,
    Token,
    assumed_kv_note,
    readable,
    written,
)
from linecal.model.errors import InputError
from linecal.model.grid import GridBranch, GridBus, GridGenerator, GridModel

_STRING = r"'(?:[^'\r\n]|'')*'"
_IGNORED = re.compile(
    rf"({_STRING})|^[ \t]*%\{{[ \t\r]*$[\s\S]*?^[ \t]*%\}}|[%#][^\r\n]*|\.\.\.[^\r\n]*\r?\n?", re.MULTILINE
)
_KINDS: dict[float, Literal["pv", "slack"]] = {2: "pv", 3: "slack"}
_BRANCH_COLUMN = {"r_ohm": 2, "x_ohm": 3, "b_us": 4}


def parse(text: ModelText) -> Parsed:
    # Comments become blanks of the same length, so that positions still hold in the user's text.
    code = _IGNORED.sub(lambda match: match[1] or " " * len(match[0]), text.content)
    base = re.search(r"\.\s*baseMVA\s*=\s*([^;\r\n]*[^;\s])", code)
    if base is None:
        raise InputError(f"{text.path}: has no mpc.baseMVA. Give a MATPOWER case of version 2.")
    if changed := re.search(r"^[ \t]*\w+\.(bus|branch)\s*\([^=\r\n]*\)\s*=", code, re.MULTILINE):
        raise text.fault(
            changed.start(),
            f"code changes the {changed[1]} table, and linecal runs no code. "
            "Load the case in MATPOWER and write it again with savecase.",
        )
    base_mva = text.number(Token(base[1], base.start(1)))
    if base_mva <= 0:
        raise text.fault(base.start(), "baseMVA must be over 0.")
    generator_rows = _table(text, code, "gen", 8, required=False)
    injecting = {_bus_id(text, row[0]) for row in generator_rows}
    injecting |= {
        _bus_id(text, end) for row in _table(text, code, "dcline", 2, required=False) for end in row[:2]
    }
    bus_rows = _table(text, code, "bus", 10)
    buses = _buses(text, bus_rows, _names(code), injecting)
    branches, editors = _branches(text, _table(text, code, "branch", 11), buses, base_mva)
    generators = tuple(
        GridGenerator(_bus_id(text, row[0]), text.number(row[1]), text.number(row[2]), text.number(row[5]))
        for row in generator_rows
        if text.number(row[7]) > 0
    )
    notes = assumed_kv_note(sum(text.number(row[9]) <= 0 for row in bus_rows))
    return Parsed(
        GridModel("matpower", base_mva, None, tuple(buses.values()), branches, generators, notes), editors
    )


def _table(text: ModelText, code: str, name: str, width: int, required: bool = True) -> list[list[Token]]:
    opening = re.search(rf"\.\s*{name}\s*=\s*\[", code)
    if opening is None:
        if required:
            raise InputError(f"{text.path}: has no mpc.{name} table. Give a whole MATPOWER case.")
        return []
    end = code.find("]", opening.end())
    if end < 0:
        raise text.fault(
            opening.start(), f"the {name} table has no closing bracket; the file may be cut short."
        )
    rows: list[list[Token]] = [[]]
    for match in re.compile(r"([^\s,;]+)|[;\r\n]").finditer(code, opening.end(), end):
        if match[1]:
            rows[-1].append(Token(match[1], match.start()))
        elif rows[-1]:
            rows.append([])
    rows = [row for row in rows if row]
    for row in rows:
        if len(row) < width or len(row) != len(rows[0]):
            raise text.fault(
                row[0].start,
                f"this {name} row has {len(row)} values, where {max(width, len(rows[0]))} are expected. "
                "Check for a missing value or a decimal comma.",
            )
    return rows


def _names(code: str) -> list[str]:
    cells = re.search(rf"\.\s*bus_name\s*=\s*\{{((?:{_STRING}|[^'}}])*+)\}}", code)
    quoted = re.findall(_STRING, cells[1]) if cells else []
    return [readable(name[1:-1]).replace("''", "'").strip() for name in quoted]


def _bus_id(text: ModelText, token: Token) -> str:
    return str(int(text.number(token)))


def _buses(
    text: ModelText, rows: list[list[Token]], names: list[str], injecting: set[str]
) -> dict[str, GridBus]:
    buses: dict[str, GridBus] = {}
    for k, row in enumerate(rows):
        name = _bus_id(text, row[0])
        if name in buses:
            raise text.fault(row[0].start, f"bus {name} is listed twice; remove one.")
        kind, mw, mvar, shunt_mw, shunt_mvar, _, voltage, angle, kv = map(text.number, row[1:10])
        buses[name] = GridBus(
            id=name,
            name=names[k] if len(names) == len(rows) else name,
            kv=kv if kv > 0 else ASSUMED_KV,
            kind=_KINDS.get(kind, "pq"),
            load_mw=mw,
            load_mvar=mvar,
            shunt_mw=shunt_mw,
            shunt_mvar=shunt_mvar,
            voltage_pu=voltage,
            angle_deg=angle,
            injects=bool(mw or mvar or name in injecting),
        )
    return buses


def _branches(
    text: ModelText, rows: list[list[Token]], buses: Mapping[str, GridBus], base_mva: float
) -> tuple[tuple[GridBranch, ...], dict[str, Editor]]:
    ids = BranchIds()
    branches = []
    editors: dict[str, Editor] = {}
    for row in rows:
        for token in row[:2]:
            if _bus_id(text, token) not in buses:
                raise text.fault(token.start, f"bus {token.text} is not in the bus table; add it.")
        near, far = (buses[_bus_id(text, token)] for token in row[:2])
        r, x, b, tap, shift, status = (text.number(row[column]) for column in (2, 3, 4, 8, 9, 10))
        ohm = far.kv**2 / base_mva
        name, circuit = ids.take(near.id, far.id)
        branches.append(
            GridBranch(
                id=name,
                from_bus=near.id,
                to_bus=far.id,
                r_ohm=r * ohm,
                x_ohm=x * ohm,
                b_us=b / ohm * 1e6,
                circuit=str(circuit),
                transformer=bool(tap or shift or near.kv != far.kv),
                ratio=(tap or 1) * near.kv / far.kv,
                shift_deg=shift,
                in_service=status > 0,
            )
        )
        editors[name] = partial(_edits, row, ohm)
    return tuple(branches), editors


def _edits(row: list[Token], base_ohm: float, values: Mapping[str, float]) -> list[Edit]:
    return [
        Edit(
            row[_BRANCH_COLUMN[name]], written(value * base_ohm / 1e6 if name == "b_us" else value / base_ohm)
        )
        for name, value in values.items()
    ]
