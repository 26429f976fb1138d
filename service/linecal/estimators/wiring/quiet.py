"""The cheap test that most sites pass, many at a time: nothing jumps, and nothing suggests a lag."""

import numpy as np

from linecal.estimators.numerics.arrays import power
from linecal.estimators.wiring.lags import lag_hints
from linecal.estimators.wiring.relations import (
    STEADY,
    Relation,
    design,
    held_residual,
    least_squares,
    relations_of,
)
from linecal.estimators.wiring.spans import Means
from linecal.estimators.wiring.steps import FLOW_JUMP, LEAST_REACTOR_S, LEAST_STEP, flow_jumps, jump_sizes
from linecal.model.arrays import Bools, Floats
from linecal.model.network import Transformer
from linecal.model.sites import Site

_STANDS_OUT = 2.5  # times the usual change; a step is believed from 3


def quiet(site: Site, means: Means, rates: Floats) -> Bools:
    """`means` holds several sites like this one, with no span missing."""
    found = np.ones(len(rates), bool)
    relations = relations_of(site)
    if site.kind == "line":
        # Most flows move too little in the whole horizon to have jumped.
        currents = means.phasors[..., 1::2]
        moves = (
            power(currents - currents[:, :1]).max(axis=1) > (FLOW_JUMP / 3) ** 2 * power(currents[:, 0])
        ).all(axis=1)
        found[moves] = ~flow_jumps(currents[moves]).any(axis=1)
    elif (count := len(site.voltages)) > 1:
        ratios = means.phasors[..., 1:count] / means.phasors[..., :1]
        found &= power(ratios - ratios[:, :1]).max(axis=(1, 2)) < STEADY**2 * power(ratios[:, 0]).min(axis=1)
        if not found.all():
            unsteady = Means(means.table[~found])
            found[~found] = np.all(
                [_holds(site, each, unsteady, rates[~found]) for each in relations[: count - 1]], axis=0
            )
        relations = relations[count - 1 :]
    for relation in relations:
        found &= _holds(site, relation, means, rates)
    return found


def _holds(site: Site, relation: Relation, means: Means, rates: Floats) -> Bools:
    columns = design(relation, means.phasors, means.frequency_hz)
    if len(means) < columns.shape[2] + 6:
        return np.ones(len(rates), bool)
    least = LEAST_STEP[relation.kind] * np.abs(columns[:, -1, : len(relation.signals)]).min(axis=1)
    if relation.through_line and relation.kind == "i":
        least = np.minimum(least, LEAST_REACTOR_S * np.abs(columns[:, 0, 2]))
    residual = held_residual(relation, columns, isinstance(site.branch, Transformer))
    jumps = np.sqrt(power(residual[:, 2:] - residual[:, :-2]).max(axis=1))
    found: Bools = jumps < least / 2
    if not found.all():
        found[~found] = jumps[~found] < _STANDS_OUT * jump_sizes(residual[~found, :, None])[1][:, 0, 0]
    # A lag leaves its length times the changes of a signal's slope, less what the regressors take up.
    targets = np.concatenate([columns[..., :1], means.slopes.take(relation.signals, axis=2)], axis=2)
    coefficients = least_squares(columns[..., 1:], targets)
    left = targets - columns[..., 1:] @ coefficients
    return found & ~lag_hints(relation, columns, coefficients[..., 0], left[..., 0], left[..., 1:], rates)[2]
