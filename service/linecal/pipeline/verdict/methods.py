"""Methods that contradict one another on the same data."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations

from linecal.model.evidence import APART_SIGMAS
from linecal.model.network import PARAMETERS, Network, Parameter
from linecal.model.results import LineResult, Quantity, Results
from linecal.model.wording import SYMBOLS
from linecal.pipeline.verdict.judge import in_doubt
from linecal.pipeline.verdict.nameplate import matters

Disputes = Mapping[str, str]
"""By line: what is disputed, as a clause. It holds no figure, so that it stays the same while it lasts."""


class CrossCheck:
    """Passes each method's results on at once, and again at the end if the others change a verdict.

    Until the others have spoken, the last solve's disputes stand, so that a verdict does not flip twice
    a solve. What is given last for each method depends on this solve's data alone.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._disputes: dict[str, Disputes] = {}

    def __call__(self, solved: Iterable[Results]) -> Iterator[Results]:
        every, standing = [], self._disputes
        for results in solved:
            every.append(results)
            yield self._amended(results, standing.get(results.method, {}))
        found = self._disputes = self._found(every)
        for results in every:
            if found[results.method] != standing.get(results.method, {}):
                yield self._amended(results, found[results.method])

    def _amended(self, results: Results, disputes: Disputes) -> Results:
        if not disputes:
            return results
        lines = [
            in_doubt(self._network.branch[line.id], line, [disputes[line.id]])
            if line.id in disputes and _open_to_dispute(line)
            else line
            for line in results.lines
        ]
        return results.model_copy(update={"lines": lines})

    def _found(self, every: list[Results]) -> dict[str, Disputes]:
        found: dict[str, dict[str, str]] = {results.method: {} for results in every}
        for one, other in combinations(sorted(every, key=lambda results: results.method), 2):
            for pair in zip(one.lines, other.lines, strict=True):
                name = next((name for name in PARAMETERS if self._apart(name, *pair)), None)
                if name and all(map(_open_to_dispute, pair)):
                    clause = (
                        f"the methods {one.method} and {other.method} disagree on {SYMBOLS[name][0]} "
                        "by more than their uncertainties allow"
                    )
                    for results in (one, other):
                        found[results.method].setdefault(pair[0].id, clause)
        return dict(found)

    def _apart(self, parameter: Parameter, one: LineResult, other: LineResult) -> bool:
        a: Quantity | None = getattr(one, parameter)
        b: Quantity | None = getattr(other, parameter)
        if not (a and b and a.determined and b.determined):
            return False
        apart = abs(a.value - b.value)
        if apart <= APART_SIGMAS * math.hypot(a.sigma, b.sigma):
            return False
        return apart > matters(self._network.branch[one.id], parameter) * max(abs(a.value), abs(b.value))


def _open_to_dispute(line: LineResult) -> bool:
    """A line that is in doubt already keeps its own reason, and its values refute no other method's."""
    return line.verdict != "investigate" and line.status != "suspect"
