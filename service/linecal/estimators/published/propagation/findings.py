"""What the propagation has to say besides numbers."""

import math
from collections.abc import Iterator

import numpy as np

from linecal.estimators.interface import Evidence
from linecal.estimators.published.per_line.lines import LINES
from linecal.estimators.published.propagation.relations import FactorRelations, Links
from linecal.estimators.published.propagation.walk import Chain
from linecal.model.arrays import Complexes, Floats
from linecal.model.results import Finding

_LIMIT = 3  # a class limit, in its sigmas
_SURE = 3  # sigmas of the estimate
_SURE_OF_LINK = 6  # one line's sigma rests on a few stretches, and may be half of what it should be
_LEAST_LIMIT = 5e-4  # between a line's ends: the model's own errors come near it, so references get as much


def open_lines(evidence: Evidence) -> Iterator[Finding]:
    for key, summary in evidence.of(LINES).items():
        if summary.open:
            name = evidence.sites[key].id
            message = f"{name} carries no current. Only the time in which it did is used."
            yield Finding(kind="line_open", subject=name, message=message)


def open_sums(chain: Chain) -> Iterator[Finding]:
    for bus in sorted(chain.open_sums):
        yield Finding(
            kind="kcl_mismatch",
            subject=bus,
            message=f"No factors within the CTs' class make the currents at bus {bus} sum to zero, "
            "so the sum is not used. Add the missing current as an [[injection]], check the CTs, "
            "or set complete = false.",
        )


def out_of_class(
    relations: FactorRelations, links: Links, logs: Complexes, sigmas: Floats
) -> Iterator[Finding]:
    """By channel where the network singles one out, else by line."""
    limits = _LIMIT * relations.class_sigma
    sizes = np.abs(logs.view(np.float64).reshape(-1, 2))
    named = np.any((sizes > limits + _SURE * sigmas) & (limits > 0), axis=1)
    for k in np.flatnonzero(named).tolist():
        signal = relations.signals[k]
        for channel in signal.channels:
            what = "With the other two phases, it" if signal.three_phase else "It"
            message = f"{channel} is outside its class. {what} needs a correction of {_size(logs[k])}. "
            message += "Have it tested."
            yield Finding(kind="out_of_class", subject=channel, message=message)
    apart = np.abs(links.difference.view(np.float64).reshape(-1, 2))
    allowed = np.maximum(limits[links.ends].sum(axis=1), _LEAST_LIMIT)
    allowed += _SURE_OF_LINK * np.sqrt(np.einsum("lkk->lk", links.covariance))
    unplaced = links.usable & (apart > allowed).any(axis=1) & ~named[links.ends].any(axis=1)
    for k in np.flatnonzero(unplaced).tolist()[::-1]:
        name = relations.branches[k // 2].id
        yield Finding(
            kind="out_of_class",
            subject=name,
            message=f"The {'CT' if k % 2 else 'VT'}s at the ends of {name} differ by "
            f"{_size(links.difference[k])}, which is more than their class allows. The data do not say "
            "which is wrong: have both tested, and check that any reactor on the line is declared.",
        )


def _size(log: complex) -> str:
    return f"{100 * math.expm1(log.real):+.2f}% and {math.degrees(log.imag):+.2f}°"
