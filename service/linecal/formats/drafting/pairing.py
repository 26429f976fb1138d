"""Pairing the ends of branches from the data alone: the choice among the two-ports that fit."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from linecal.formats.drafting.signals import Signals
from linecal.formats.drafting.steady import pairs_by_power
from linecal.formats.drafting.two_ports import (
    Candidate,
    Pair,
    Search,
    home_voltages,
    likeness,
    size_of,
)

_NOISE_MARGIN = 3.0
_SHARING = 1.2  # in units of a candidate's misfit
_EXACT = 0.002  # a share left unexplained that no chance likeness reaches


def find_pairs(signals: Signals, adjacent: Callable[[str, str], bool] | None = None) -> list[Pair]:
    """`adjacent` tells whether a model joins two stations."""
    search = Search(signals)
    options = {own[0].pair.currents: own for own in search.candidates()}
    chosen = _chosen(signals, _credible([own[0] for own in options.values()], bool(home_voltages(signals))))
    together = search.alone_at_a_bus()
    pairs = _in_a_row(_spread(chosen, options), options, together)
    options |= _clear_of_closed_buses(pairs, options, together)
    pairs = _in_a_row(_spread(chosen, options), options, together)
    taken = {current for pair in pairs for current in pair.currents}
    return pairs + pairs_by_power(signals, [k for k in signals.of_kind("i") if k not in taken], adjacent)


def _credible(candidates: list[Candidate], named: bool) -> list[Candidate]:
    best: dict[int, float] = defaultdict(lambda: math.inf)
    for each in candidates:
        for current in each.pair.currents:
            best[current] = min(best[current], each.excess)
    # Real errors drift, so the best fits of these data set the standard, and not white noise.
    usual = max(float(np.quantile(list(best.values()), 0.3)), 1.0) if best else 1.0

    def credible(each: Candidate) -> bool:
        pair = each.pair
        if each.excess > 2 * max(1, min(best[current] for current in pair.currents)):
            return False
        margin = (_NOISE_MARGIN, 1.7, 1.3 * named)[each.rank]
        loose = each.excess < margin * usual and each.drop_excess < 3 * _NOISE_MARGIN * usual
        return loose or each.unexplained < _EXACT

    return list(filter(credible, candidates))


def _chosen(signals: Signals, candidates: list[Candidate]) -> list[Pair]:
    found, homes, size = signals.found, home_voltages(signals), size_of(signals.series)

    def length(each: Candidate) -> float:
        pair = each.pair
        squared = size[pair.voltages[0]] ** 2
        return math.log(abs(pair.z_ohm) / squared if each.rank else abs(pair.y_siemens) * squared)

    def preference(each: Candidate) -> float:
        one, other = (found[k] for k in each.pair.currents)
        names = likeness(one, other) % 1 + 0.3 * (one.channels[0][-2:] == other.channels[0][-2:])
        return math.log(each.excess + 1) + 3 * abs(each.pair.mismatch) - 0.5 * names * bool(homes)

    pairs = []
    waiting = sorted(candidates, key=lambda each: (each.rank, length(each)))
    while waiting:
        first = waiting[0]
        # Parallel circuits carry the same current, so their ends fit crosswise as well.
        rivals = [
            each
            for each in waiting
            if each.rank == first.rank
            and set(each.pair.currents) & set(first.pair.currents)
            and length(each) - length(first) < 0.3
        ]
        pair = min(rivals, key=preference).pair
        if len(rivals) > 1 and not pair.doubt:
            pair = replace(
                pair, doubt="another current fits as well, as on a double circuit; check the pairing"
            )
        pairs.append(pair)
        waiting = [
            each
            for each in waiting
            if set(each.pair.currents).isdisjoint(pair.currents)
            # What feeds a line at one end and is fed at the other looks like the line again, backwards.
            and not (each.rank > first.rank and set(each.pair.voltages) == set(pair.voltages))
        ]
    return pairs


def _spread(pairs: list[Pair], options: dict[tuple[int, int], list[Candidate]]) -> list[Pair]:
    """Where all flows move together, a line also fits its neighbour's voltages. Each should have its own."""
    doubtful = [k for k, pair in enumerate(pairs) if len(options[pair.currents]) > 1]
    pairs = [replace(options[pair.currents][0].pair, doubt=pair.doubt) for pair in pairs]
    if not doubtful:
        return pairs
    held = {frozenset(pair.voltages) for k, pair in enumerate(pairs) if k not in doubtful}
    ways = [options[pairs[k].currents] for k in doubtful]
    spans = dict.fromkeys(frozenset(each.pair.voltages) for own in ways for each in own)
    column = {span: k for k, span in enumerate(spans)}
    # A last column for each line stands for its best span shared with another, as on a double circuit.
    cost = np.full((len(ways), len(column) + len(ways)), np.inf)
    meaning = {}
    for row, own in enumerate(ways):
        for each in own[::-1]:
            span = frozenset(each.pair.voltages)
            cost[row, column[span]] = each.misfit - own[0].misfit + _SHARING * (span in held)
            meaning[row, column[span]] = each
        cost[row, len(column) + row], meaning[row, len(column) + row] = _SHARING, own[0]
    for row, taken in zip(*linear_sum_assignment(cost), strict=True):
        each, doubt = meaning[row, taken], pairs[doubtful[row]].doubt
        if ways[row][1].misfit < each.misfit + 0.5:
            doubt = doubt or "other voltages fit nearly as well; check its two buses"
        pairs[doubtful[row]] = replace(each.pair, doubt=doubt)
    return pairs


def _clear_of_closed_buses(
    pairs: list[Pair], options: dict[tuple[int, int], list[Candidate]], together: list[tuple[int, int]]
) -> dict[tuple[int, int], list[Candidate]]:
    """Where two currents sum to zero, no other branch can end."""
    at = {k: voltage for pair in pairs for k, voltage in zip(pair.currents, pair.voltages, strict=True)}
    closed = {at[k]: both for both in together for k in both if k in at}

    def clear(pair: Pair) -> bool:
        return all(k in closed.get(v, (k,)) for k, v in zip(pair.currents, pair.voltages, strict=True))

    kept = {pair.currents: [each for each in options[pair.currents] if clear(each.pair)] for pair in pairs}
    return {currents: own for currents, own in kept.items() if own}


def _in_a_row(
    pairs: list[Pair], options: dict[tuple[int, int], list[Candidate]], together: list[tuple[int, int]]
) -> list[Pair]:
    """Along lines with nothing between them any two voltages fit; they must meet as the currents do."""
    place = {current: (k, end) for k, pair in enumerate(pairs) for end, current in enumerate(pair.currents)}
    pairs, settled = list(pairs), set[int]()
    for one, other in (both for both in together if place.keys() >= set(both)):
        (j, j_end), (k, k_end) = place[one], place[other]
        ways = [
            [
                each
                for each in options[pairs[n].currents]
                if n not in settled or each.pair.voltages == pairs[n].voltages
            ]
            for n in (j, k)
        ]
        meeting = [
            (a.misfit + b.misfit, a.pair, b.pair)
            for a, b in product(*ways)
            if a.pair.voltages[j_end] == b.pair.voltages[k_end]
            and a.pair.voltages[1 - j_end] != b.pair.voltages[1 - k_end]
        ]
        if j != k and meeting:
            _, first, second = min(meeting, key=lambda way: way[0])
            pairs[j], pairs[k] = replace(first, doubt=pairs[j].doubt), replace(second, doubt=pairs[k].doubt)
            settled |= {j, k}
    return pairs
