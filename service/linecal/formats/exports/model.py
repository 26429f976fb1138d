"""The user's own planning model, with the estimates in place of its numbers."""

import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from linecal.formats.exports.matching import Match, match
from linecal.formats.exports.selection import Change, Options, Selection
from linecal.formats.grid_models import patch_model, read_grid_model
from linecal.model.network import PARAMETERS, Branch, Network
from linecal.model.results import Quantity, Results


@dataclass(frozen=True)
class Patched:
    content: bytes
    changes: list[Change]
    unmatched: dict[str, str]
    """The network's branches that were not found in the model, and why."""
    notes: list[str]
    """Values of matched branches that were not written, and why."""


def patched_model(
    network: Network, results: Results, model_path: Path | str, **options: Unpack[Options]
) -> Patched:
    selection = Selection(network, results, **options)
    matches = match(network, read_grid_model(model_path))
    hidden_shunts = {finding.subject for finding in results.findings if finding.kind == "shunt_mismatch"}
    changes, notes = [], []
    edits: dict[str, dict[str, float]] = defaultdict(dict)
    for name, values in selection.lines.items():
        found = matches[name]
        for parameter in PARAMETERS:
            if isinstance(found, str) or parameter not in values:
                continue
            hidden = name in hidden_shunts and not options.get("suspect")
            if obstacle := _obstacle(network.branch[name], found, parameter, hidden):
                notes.append(f"{parameter} of {name} is not written: {obstacle}")
                continue
            old, new = (
                getattr(found.branch, parameter),
                _referred(values[parameter].quantity, parameter, found),
            )
            if not math.isclose(old, new.value, rel_tol=1e-9):
                edits[found.branch.id][parameter] = new.value
                changes.append(Change(name, parameter, old, new, values[parameter].method, found.branch.id))
    unmatched = {name: reason for name, reason in matches.items() if isinstance(reason, str)}
    return Patched(patch_model(model_path, edits), changes, unmatched, notes)


def _obstacle(branch: Branch, found: Match, parameter: str, hidden_shunt: bool) -> str | None:
    if parameter not in found.branch.writable:
        return "the model's file has no place for it"
    if parameter != "b_us":
        return None
    # The estimate is net of any reactor that the network file leaves out; the model would count it twice.
    in_model = found.branch.from_reactor_mvar + found.branch.to_reactor_mvar
    declared = sum(end.reactor_mvar for end in branch.ends)
    if in_model > 1.15 * declared:
        return f"the model has {in_model:g} Mvar of reactors on it, and the network file {declared:g}"
    if hidden_shunt:
        return "it has a shunt_mismatch, which is most often a reactor; declare it as reactor_mvar"
    return None


def _referred(quantity: Quantity, parameter: str, found: Match) -> Quantity:
    """Both sides refer a transformer's values to its to side, which may be different sides."""
    scale = found.branch.ratio ** (2 if parameter == "b_us" else -2) if found.reversed else 1
    return Quantity(
        value=quantity.value * scale, sigma=quantity.sigma * scale, determined=quantity.determined
    )
