"""CGMES models, read by pypowsybl.

New values are written into the user's own XML, since an export would rewrite every other line too.
"""

import io
import logging
import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote_plus

from linecal.formats.grid_models.text import MAX_BYTES, read_bytes, written
from linecal.model.errors import InputError
from linecal.model.grid import GridBranch, GridBus, GridGenerator, GridModel

_MAX_UNPACKED_BYTES = 4 * MAX_BYTES
_SEGMENT = re.compile(
    rb"""<(\w+):ACLineSegment\s[^>]*?rdf:(?:ID|about)\s*=\s*["']([^"']+)["'][^>]*(?<!/)>.*?</\1:ACLineSegment>""",
    re.DOTALL,
)
_PROPERTY = {"r_ohm": (b"r", 1.0), "x_ohm": (b"x", 1.0), "b_us": (b"bch", 1e-6)}
_INJECTIONS = ("get_loads", "get_generators", "get_batteries", "get_static_var_compensators")
_CONVERTERS = ("get_vsc_converter_stations", "get_lcc_converter_stations")


def read(path: Path) -> GridModel:
    try:
        for logger in ("powsybl", "pypowsybl"):  # the import warns of extras that linecal does not use
            logging.getLogger(logger).setLevel(logging.ERROR)
        import pypowsybl
    except ImportError:
        raise InputError(
            f'{path}: CGMES needs pypowsybl. From the source folder: pip install ".[cgmes]"'
        ) from None
    try:
        network = pypowsybl.network.load_from_binary_buffer(io.BytesIO(_zipped(_files(path))))
    except pypowsybl.PyPowsyblError as error:
        raise InputError(
            f"{path}: is not a CGMES model that can be read ({error}). Give one zip or folder with its EQ, "
            "TP, SSH and boundary files."
        ) from None
    buses = _buses(network)
    branches = [branch for branch in _branches(network) if {branch.from_bus, branch.to_bus} <= set(buses)]
    generators = tuple(
        GridGenerator(
            row.bus_id, row.target_p, _or(row.target_q, 0), _or(row.target_v / buses[row.bus_id].kv, 1)
        )
        for row in network.get_generators().itertuples()
        if row.bus_id in buses
    )
    left_out = {
        "disconnected branches": len(network.get_lines())
        + len(network.get_2_windings_transformers())
        - len(branches),
        "three-winding transformers": len(network.get_3_windings_transformers()),
        "tie lines": len(network.get_tie_lines()),
    }
    notes = tuple(f"{count} {what} are left out." for what, count in left_out.items() if count)
    return GridModel("cgmes", 100.0, None, tuple(buses.values()), tuple(branches), generators, notes)


def patch(path: Path, changes: Mapping[str, Mapping[str, float]]) -> bytes:
    unwritten = {(name, key) for name, values in changes.items() for key in values}

    def rewrite(segment: re.Match[bytes]) -> bytes:
        given = (
            segment[2].decode(errors="replace").removeprefix("urn:uuid:").removeprefix("#").removeprefix("_")
        )
        name = given if given in changes else unquote_plus(given)
        text = segment[0]
        for key, value in changes.get(name, {}).items():
            tag, unit = _PROPERTY[key]
            pattern = rb"(<\w+:ACLineSegment\." + tag + rb"(?:\s[^>]*)?>)[^<]*"
            text, count = re.subn(pattern, rb"\g<1>" + written(value * unit).encode(), text)
            if count:
                unwritten.discard((name, key))
        return text

    files = {name: _SEGMENT.sub(rewrite, content) for name, content in _files(path).items()}
    if unwritten:
        name, key = min(unwritten)
        raise InputError(f'{path}: no ACLineSegment "{name}" holds a value for {key}; set it by hand.')
    return _zipped(files) if path.is_dir() or zipfile.is_zipfile(path) else files[path.name]


def _files(path: Path) -> dict[str, bytes]:
    if not path.is_dir():
        return _unpacked(path, path.name, read_bytes(path), depth=2)
    files: dict[str, bytes] = {}
    for member in sorted(path.iterdir()):
        if member.suffix.lower() in (".xml", ".zip"):
            files |= _unpacked(member, member.name, read_bytes(member), depth=1)
    return files


def _unpacked(path: Path, name: str, content: bytes, depth: int) -> dict[str, bytes]:
    """Operators exchange each profile in its own zip, often inside another."""
    if not depth or not content.startswith(b"PK\x03\x04"):
        return {name: content}
    files: dict[str, bytes] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.infolist():
                if sum(map(len, files.values())) + member.file_size > _MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"{path}: unpacks to over {_MAX_UNPACKED_BYTES >> 20} MiB. Export a part."
                    )
                if not member.is_dir():
                    files |= _unpacked(path, member.filename, archive.read(member), depth - 1)
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise InputError(
            f"{path}: the zip cannot be read ({error}). Export it again, with no password."
        ) from None
    return files


def _zipped(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _or(value: float, default: float) -> float:
    return float(value) if math.isfinite(value) else default


def _buses(network: Any) -> dict[str, GridBus]:
    levels = network.get_voltage_levels()
    loads = network.get_loads().groupby("bus_id")[["p0", "q0"]].sum()
    shunts = network.get_shunt_compensators().groupby("bus_id")[["g", "b"]].sum()
    generating = set(network.get_generators().bus_id)
    # Shunts in CGMES are switched, and the branches that are left out carry current too.
    injecting = set(shunts.index)
    boundary = "get_boundary_lines" if hasattr(network, "get_boundary_lines") else "get_dangling_lines"
    for getter in (*_INJECTIONS, *_CONVERTERS, boundary):
        injecting.update(getattr(network, getter)().bus_id)
    injecting.update(network.get_3_windings_transformers()[["bus1_id", "bus2_id", "bus3_id"]].to_numpy().flat)
    buses = {}
    for row in network.get_buses().itertuples():
        kv = float(levels.nominal_v[row.voltage_level_id])
        buses[row.Index] = GridBus(
            id=row.Index,
            name=levels.name[row.voltage_level_id] or row.name or row.Index,
            kv=kv,
            kind="pv" if row.Index in generating else "pq",
            load_mw=float(loads.p0.get(row.Index, 0)),
            load_mvar=float(loads.q0.get(row.Index, 0)),
            shunt_mw=float(shunts.g.get(row.Index, 0)) * kv**2,
            shunt_mvar=float(shunts.b.get(row.Index, 0)) * kv**2,
            voltage_pu=_or(row.v_mag / kv, 1),
            angle_deg=_or(row.v_angle, 0),
            injects=row.Index in injecting,
        )
    return buses


def _branches(network: Any) -> list[GridBranch]:
    lines = [
        GridBranch(row.Index, row.bus1_id, row.bus2_id, row.r, row.x, (row.b1 + row.b2) * 1e6, name=row.name)
        for row in network.get_lines().itertuples()
    ]
    transformers = [
        GridBranch(
            id=row.Index,
            from_bus=row.bus1_id,
            to_bus=row.bus2_id,
            r_ohm=row.r_at_current_tap,
            x_ohm=row.x_at_current_tap,
            b_us=row.b_at_current_tap * 1e6,
            name=row.name,
            transformer=True,
            ratio=1 / row.rho,
            shift_deg=-row.alpha,
            writable=(),
        )
        for row in network.get_2_windings_transformers(all_attributes=True).itertuples()
    ]
    return lines + transformers
