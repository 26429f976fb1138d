"""A network file that takes its buses and branches from a planning model."""

from pathlib import Path
from typing import Any

from linecal.model.grid import GridBranch, GridBus, GridModel
from linecal.model.network import Network
from linecal.model.network_file import parse_network, read_network_document

_BRANCH_TABLES = ("line", "transformer")


def load_network_on(model: GridModel, path: Path) -> Network:
    """The model's buses and branches in service. An entry of the file with the same id adds to its keys."""
    document = read_network_document(path)
    tables: dict[str, dict[str, dict[str, Any]]] = {"bus": {bus.id: _bus(bus) for bus in model.buses}}
    for table in _BRANCH_TABLES:
        own = (b for b in model.branches if b.in_service and b.transformer == (table == "transformer"))
        tables[table] = {branch.id: _branch(branch) for branch in own}
    unused = {"bus": dict(tables["bus"]), "branch": tables["line"] | tables["transformer"]}
    for table, entries in tables.items():
        given = document.get(table, [])
        if not isinstance(given, list):
            continue  # the checks below will say so
        document[table] = list(entries.values())
        for entry in given:
            name = str(entry.get("id")).strip() if isinstance(entry, dict) else ""
            known = unused["bus" if table == "bus" else "branch"].pop(name, None)
            if known is None:
                document[table].append(entry)
            else:
                _overlay(known, entry)
    if model.frequency_hz:
        document.setdefault("frequency_hz", model.frequency_hz)
    return parse_network(document, str(path))


def _bus(bus: GridBus) -> dict[str, Any]:
    shunt = {"shunt_mw": bus.shunt_mw, "shunt_mvar": bus.shunt_mvar}
    return {"id": bus.id, "kv": bus.kv, "complete": not bus.injects, **shunt}


def _branch(branch: GridBranch) -> dict[str, Any]:
    entry = {
        "id": branch.id,
        "r_ohm": branch.r_ohm,
        "x_ohm": branch.x_ohm,
        "b_us": branch.b_us,
        "from": {"bus": branch.from_bus, "reactor_mvar": branch.from_reactor_mvar},
        "to": {"bus": branch.to_bus, "reactor_mvar": branch.to_reactor_mvar},
    }
    return entry | ({"ratio": branch.ratio, "shift_deg": branch.shift_deg} if branch.transformer else {})


def _overlay(known: dict[str, Any], entry: dict[str, Any]) -> None:
    for key, value in entry.items():
        if key in ("from", "to") and key in known and isinstance(value, dict):
            # The file may see the branch the other way round; the model's impedance has its own side.
            other = known["to" if key == "from" else "from"]
            reverse = isinstance(other, dict) and str(value.get("bus")).strip() == other["bus"]
            (other if reverse else known[key]).update(value)
        else:
            known[key] = value
