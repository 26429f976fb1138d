"""The test of whether two currents and two voltages are the ends of one branch.

Whatever its instruments' errors, a two-port ties its four phasors by two exact relations:

    I2 = a I1 + b V1        a ≈ −1 for a line, and b ≈ jB
    V2 = c V1 + d I1        c ≈ 1, and d ≈ −Z

So two currents are a pair if, with some two voltages, both relations hold down to the noise.
Three other things pass that test, and are told apart by their constants:

- Two currents that alone leave a bus: no voltage drop goes with them, or else b is 0 or negative.
- The same line with its currents at the wrong ends: X is negative.
- Two lines in a row: its parts have the smaller B, and are taken first.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher

import numpy as np

from linecal.formats.drafting.signals import Found, Signals
from linecal.model.arrays import Complexes, Floats

_PARTNERS_TRIED = 5
_VOLTAGES_TRIED = 8
_FLOOR = 1e-7  # of a phasor's size: under this, rounding is all that is left
_LINE_TURNS = 1.2
_SURGE_OHM = 310  # √(X/B) of overhead lines lies near this, at any voltage


@dataclass(frozen=True)
class Pair:
    currents: tuple[int, int]
    voltages: tuple[int, int]
    z_ohm: complex
    """Referred to the first end."""
    y_siemens: complex
    turns: float
    """The no-load ratio; 1 for a line."""
    mismatch: complex
    """The logarithm of the ratio of the two CTs' factors."""
    evidence: str
    doubt: str = ""


def size_of(values: Complexes) -> Floats:
    return np.asarray(np.sqrt((np.abs(values) ** 2).mean(axis=0)))


def excess_of(residual: Complexes, scale: float) -> float:
    """A residual's size over that of its jitter from one instant to the next: 1 for pure noise."""
    return _typical(residual) / (_typical(np.diff(residual)) / math.sqrt(2) + _FLOOR * scale)


def _typical(values: Complexes) -> float:
    """The mean size, but for the largest tenth."""
    return float(np.sort(np.abs(values))[: math.ceil(0.9 * len(values))].mean())


def likeness(one: Found, other: Found) -> float:
    """How much two signals' names and places suggest one bay."""
    first, second = (each.channels[0].split("/", 1)[-1].lower() for each in (one, other))
    near = 0.05 / (1 + abs(one.position - other.position + 0.5 * (one.kind == "v")))
    return (one.station == other.station) + SequenceMatcher(None, first, second).ratio() + near


def home_voltages(signals: Signals) -> dict[str, list[int]]:
    """Each station's voltages; empty where station names say nothing of place."""
    homes: dict[str, list[int]] = defaultdict(list)
    for k in signals.of_kind("v"):
        homes[signals.found[k].station].append(k)
    telling = len(homes) > 1 and any(signals.found[k].station in homes for k in signals.of_kind("i"))
    return dict(homes) if telling else {}


@dataclass(frozen=True)
class Candidate:
    pair: Pair
    rank: int
    """0: a sound line. 1: no charging. 2: unlike a branch, unless something is miswired."""
    excess: float
    """Of the currents' relation."""
    drop_excess: float
    """Of the voltages' relation."""
    unexplained: float
    misfit: float
    """Compares voltages for the same two currents."""


class Search:
    def __init__(self, signals: Signals) -> None:
        self._signals, self._x = signals, signals.series.copy()
        self._voltages = self._one_for_each_bus()
        self._homes = {
            station: [k for k in own if k in self._voltages]
            for station, own in home_voltages(signals).items()
        }
        self._size = size_of(self._x)
        self._unit = self._x / self._size / math.sqrt(len(self._x))
        self._gram = self._unit.conj().T @ self._unit

    def _one_for_each_bus(self) -> list[int]:
        """Voltages that differ only by noise are averaged into the first of them."""
        x, found, named = self._x, self._signals.found, bool(home_voltages(self._signals))
        waiting, kept = self._signals.of_kind("v"), []
        while waiting:
            first, *rest = waiting
            others = [k for k in rest if not named or found[k].station == found[first].station]
            ratios = x[:, first].conj() @ x[:, others] / np.vdot(x[:, first], x[:, first])
            scaled = x[:, others] / ratios
            apart = size_of(scaled - x[:, [first]])
            jitter = size_of(np.diff(scaled - x[:, [first]], axis=0)) / math.sqrt(2)
            same = (np.abs(np.log(ratios)) < 0.2) & (apart < 1.5 * jitter + _FLOOR * size_of(x[:, first]))
            same &= apart < 3 * apart.min(initial=np.inf) + _FLOOR * size_of(x[:, first])
            same &= apart < 1e-3 * size_of(x[:, first])
            x[:, first] = np.column_stack([x[:, first], scaled[:, same]]).mean(axis=1)
            kept.append(first)
            twins = {k for k, alike in zip(others, same, strict=True) if alike}
            waiting = [k for k in rest if k not in twins]
        return kept

    def candidates(self) -> Iterator[list[Candidate]]:
        """For each likely pair of currents, the voltages that fit it, best first."""
        drops = {k: self._drops(k) for k in self._signals.of_kind("i")}
        for one, other in self._likely_pairs():
            own = self._home(other)
            tried = dict.fromkeys([*drops[one], *(each[::-1] for each in drops[other])])
            ends = [each for each in tried if own is None or each[1] in own]
            ends = [each for each in ends if each[0] in (self._home(one) or each)]
            if found := [each for near, far in ends if (each := self._judge(one, other, near, far))]:
                found.sort(key=lambda each: each.misfit + (each.rank == 2))
                yield [each for each in found if each.misfit < found[0].misfit + 1.5]

    def alone_at_a_bus(self) -> list[tuple[int, int]]:
        """Currents that are opposite to within their noise, with no charging between them."""
        x, size, currents = self._x, self._size, np.array(self._signals.of_kind("i"))
        gram = self._gram[np.ix_(currents, currents)]
        opposite = (np.abs(gram * size[currents] / size[currents, None] + 1) < 0.25) & (
            np.abs(gram) > 1 - 1e-5
        )
        return [
            (one, other)
            for one, other in currents[np.argwhere(np.triu(opposite, 1))].tolist()
            if excess_of(without(x[:, [other]], x[:, one])[:, 0], size[other]) < 2.5
        ]

    def _likely_pairs(self) -> list[tuple[int, int]]:
        """With a voltage taken out, a line's two currents are nearly one series."""
        currents, gram = np.array(self._signals.of_kind("i")), self._gram
        tried: set[tuple[int, int]] = set()
        for k, one in enumerate(currents.tolist()):
            near = self._home(one) or self._voltages
            along = gram[near][:, currents]
            power = np.maximum(1 - np.abs(along) ** 2, _FLOOR**2)
            cross = gram[one, currents] - along[:, [k]].conj() * along
            alike = np.abs(cross) ** 2 / power / power[:, [k]]
            gain = cross / power[:, [k]] * self._size[currents] / self._size[one]
            alike[:, k] = 0
            for scores in (np.where(np.abs(gain + 1) < 0.5, alike, 0).max(axis=0), alike.max(axis=0)):
                for other in np.argsort(-scores)[:_PARTNERS_TRIED]:
                    if scores[other] > 0.4:
                        tried.add((min(one, int(currents[other])), max(one, int(currents[other]))))
        return sorted(tried)

    def _home(self, current: int) -> list[int] | None:
        return self._homes.get(self._signals.found[current].station)

    def _drops(self, current: int) -> list[tuple[int, int]]:
        """The pairs of voltages whose difference this current explains best, its own end's first."""
        near, far = self._home(current) or self._voltages, self._voltages
        gram, along = self._gram[np.ix_(near, far)], self._gram[current]
        before = np.maximum(1 - np.abs(gram) ** 2, _FLOOR**2)
        moving = np.maximum(1 - np.abs(along[near]) ** 2, _FLOOR**2)[:, None]
        shared = along[far] - along[near, None] * gram
        left = np.abs(1 - np.abs(shared) ** 2 / moving / before) + 1e-14 / before
        if self._home(current) is None:  # only the sign of X tells at which end the current is
            left[(shared * (gram - shared / moving * along[near, None].conj()).conj()).imag > 0] = 1
        # The current's own noise leaves many pairs level, so those that are also close get a second list.
        orders = (
            np.argsort(each, axis=None) for each in (left, np.where(left < 0.7, left * np.sqrt(before), 1))
        )
        best = (divmod(int(flat), len(far)) for order in orders for flat in order[:_VOLTAGES_TRIED])
        return [(near[row], far[column]) for row, column in best if left[row, column] < 0.7]

    def _judge(self, one: int, other: int, near: int, far: int) -> Candidate | None:
        x, size, gram = self._x, self._size, self._gram
        shared = complex(gram[one, near])
        moving = max(1 - abs(shared) ** 2, _FLOOR**2)
        (a, b), (d, c) = (
            (
                complex(gram[one, k] - shared * gram[near, k]) / moving * size[k] / size[one],
                complex(gram[near, k] - shared.conjugate() * gram[one, k]) / moving * size[k] / size[near],
            )
            for k in (other, far)
        )
        if a == 0 or c == 0 or d == 0:
            return None
        z, y = -d / c, -b / a
        turns = float(size[near] / size[far])
        is_line = 1 / _LINE_TURNS < turns < _LINE_TURNS
        mismatch = cmath.log(-a / (1 + z * y / 2) if is_line else -a * c)
        sound = max(abs(mismatch), abs(cmath.phase(c))) < 0.28 and 0.5 < cmath.phase(z) < 2.1
        found = self._signals.found
        miswired = (
            self._home(one)
            and self._home(other)
            and found[one].station != found[other].station
            and abs(mismatch.real) < 1.7
            and (is_line or abs(abs(math.log(turns)) - math.log(3) / 2) < 0.02)
        )
        if abs(z * y) > 0.8 or abs(z) * size[one] > size[near] or not (sound or miswired):
            return None
        residual = x[:, [other, far]] - x[:, [one, near]] @ np.array([[a, d], [b, c]])
        left = size_of(residual) / size[[other, far]] + _FLOOR
        unexplained = left / np.sqrt(np.abs(1 - np.abs(gram[near, [other, far]]) ** 2) + _FLOOR**2)
        if unexplained[0] > 0.7 or unexplained[1] > 0.85:
            return None
        y_sigma = left[0] * size[other] / size[near] / math.sqrt(moving * len(x))
        charged = y.imag > 10 * y_sigma and y.imag * abs(z) > 2e-5
        # The voltages' plain ratio holds the drop under load. `a` and `1 / c` do not, and their mean
        # shares the instruments' errors between the CTs and the VTs.
        no_load_turns = math.sqrt(abs(a / c))
        pair = Pair(
            (one, other),
            (near, far),
            z,
            y,
            1.0 if is_line or not sound else no_load_turns,
            mismatch,
            f"the currents follow each other to {left[0] * size[other]:.2g} A",
            "" if sound else "they fit only if something is miswired; `linecal estimate` will name it",
        )
        excess, drop_excess = excess_of(residual[:, 0], size[other]), excess_of(residual[:, 1], size[far])
        # Loads and generators follow one daily curve, and fit too, but not with a branch's constants.
        textbook = (
            abs(y.real) < 0.001 / abs(z) + 0.15 * abs(y.imag) + 10 * y_sigma
            and 0.9 < cmath.phase(z) < 1.8
            and abs(mismatch) < 0.2
        )
        misfit = math.log(left[0] ** 2 * left[1] ** 0.3 * unexplained[1] ** 0.7 * max(drop_excess, 1) ** 3)
        misfit += 3 * (max(abs(cmath.phase(z) - 1.42) - 0.2, 0) + max(abs(cmath.phase(c)) - 0.1, 0))
        if charged:
            misfit += min(max(abs(math.log(abs(z / y) / _SURGE_OHM**2)) / 2 - 0.2, 0), 0.5)
        rank = (0 if charged else 1) if sound and textbook else 2
        return Candidate(pair, rank, excess, drop_excess, float(unexplained.max()), misfit)


def without(values: Complexes, part: Complexes) -> Complexes:
    return np.asarray(values - np.outer(part, part.conj() @ values / np.vdot(part, part)))
