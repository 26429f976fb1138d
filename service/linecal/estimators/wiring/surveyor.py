"""A worker's part: find each site's switchings, steps and lags, and reduce it to its survey."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from linecal.estimators.samples import Samples
from linecal.estimators.wiring import moments
from linecal.estimators.wiring.glance import Glance, means_of
from linecal.estimators.wiring.lags import Lag, find_lag, hinted_offset, shifted
from linecal.estimators.wiring.quiet import quiet
from linecal.estimators.wiring.rain import usual_loss_s
from linecal.estimators.wiring.reactors import switched_reactor
from linecal.estimators.wiring.relations import LEAST_SPANS, RelationFit, fit, fits_of, mean_square
from linecal.estimators.wiring.spans import Means, count_of, in_service, thinned, unpacked, usable
from linecal.estimators.wiring.steps import Step, find_step, flow_jumps
from linecal.estimators.wiring.survey import Survey, in_one_state
from linecal.estimators.wiring.switching import Switching, switched_in_series
from linecal.model.network import Network, Transformer
from linecal.model.sites import Site

_MOST_STEPS = 6
_BY_SLOPES_ALONE = 0.8  # of the drop's residual, which a lag must explain where no shift can confirm it
NEWEST_WINDOWS = 5


@dataclass(frozen=True, eq=False)
class Seen:
    """One site over the horizon."""

    site: Site
    glances: Sequence[Glance]
    recent: Callable[[], list[Samples]]
    """Gives the newest windows' frames. It is called only where a lag is likely."""
    length_s: float

    @property
    def apart(self) -> bool:
        return 3 * sum([glance.apart for glance in self.glances]) > len(self.glances)


def surveys_of(network: Network, sites: Sequence[Seen]) -> list[Survey]:
    """Sites with nothing to look into, which is nearly all, are worked out together."""
    measured = [b"".join([glance.spans for glance in each.glances]) for each in sites]
    alike: dict[object, list[int]] = defaultdict(list)
    for k, (each, spans) in enumerate(zip(sites, measured, strict=True)):
        if count_of(each.site, spans) >= LEAST_SPANS and not each.apart:
            alike[
                type(each.site.branch),
                len(each.site.voltages),
                each.site.complete,
                len(each.site.signals),
                len(spans),
            ].append(k)
    found: dict[int, dict[str, Any]] = {}
    for group in alike.values():
        site, members = sites[group[0]].site, np.array(group)
        table = unpacked(site, b"".join([measured[k] for k in group])).table
        means = Means(table.reshape(len(group), -1, table.shape[1]))
        needed = means.phasors[..., : None if site.kind == "line" or site.complete else len(site.voltages)]
        whole = ~np.isnan(needed).any(axis=(1, 2))
        if site.kind == "line":
            whole &= in_service(means).all(axis=1)
        means, members = thinned(Means(means.table[whole])), members[whole]
        calm = quiet(site, means, np.array([sites[k].glances[-1].rate for k in members]))
        if calm.any():
            means = Means(means.table[calm])
            found.update(
                zip(
                    members[calm].tolist(),
                    _reduced([sites[k].site for k in members[calm]], means, means),
                    strict=True,
                )
            )
    return [
        Survey(
            **(found[k] if k in found else _looked_into(network, each, unpacked(each.site, measured[k]))),
            **_newest(each.glances),
        )
        for k, each in enumerate(sites)
    ]


def renewed(closed: Survey, glances: Sequence[Glance]) -> Survey | None:
    """A calm stretch's survey, with these windows, which end with the newest and are more of the same."""
    if any(glance.apart or glance.conditions for glance in glances):
        return None
    return replace(closed, **_newest(glances))


def _reduced(sites: list[Site], means: Means, summed: Means) -> list[dict[str, Any]]:
    """`summed` has the spans in which the relations' signals are all known."""
    site = sites[0]
    parts: dict[str, Any] = {}
    if len(summed) and (site.kind == "line" or site.complete):
        parts |= {"blocks": [len(summed)] * len(summed.table), "root": moments.roots(site, summed)}
        if site.kind == "line":
            parts["strays"] = moments.strays(
                site, summed, np.array([usual_loss_s(each.branch) for each in sites])
            )
    if len(means) and site.kind == "bus" and site.voltages:
        parts["typical"] = moments.typical_voltages(site, means)
        if len(site.voltages) > 1:
            parts["swing_rad"] = moments.swings_rad(site, means).tolist()
    return [{name: each[k] for name, each in parts.items()} for k in range(len(means.table))]


def _looked_into(network: Network, seen: Seen, measured: Means) -> dict[str, Any]:
    site = seen.site
    measured, switchings, fits = _in_one_state(network, site, usable(site, measured))
    # Where the flows seldom move fast, a lag shows in just the spans that a fit drops as outliers.
    untrimmed = (fit(each.relation, measured, trim=False) for each in fits if len(each.spans) < len(measured))
    tried = [*fits, *filter(None, untrimmed)]
    hints = [(found, hint) for found in tried if (hint := hinted_offset(found, seen.glances[-1].rate))]
    means, steps, fits = _without_steps(site, measured, fits)
    lag = None
    if (hints or seen.apart) and (windows := in_one_state(seen.recent(), switchings)):
        lag = find_lag(site, windows, [offset_s for _, (offset_s, _) in hints])
        if not (steps or (lag and lag.mended)):
            lag = _beyond_window(hints, seen.length_s) or lag
        if lag is not None:
            moved = usable(site, unpacked(site, means_of(network, shifted(windows, lag))))
            own = fits_of(site, moved)
            # A lag looks like steps when the frequency dips, and a shift can move a true step out of view.
            if (steps and _misfit(fits) < _misfit(own)) or _still_apart(site, lag, moved):
                lag = None
            else:
                means, steps, fits = _without_steps(site, moved, own)
    # The fits leave out the outliers.
    used = [found.spans for found in fits if found.relation.kind == "i" or site.kind == "line"]
    known = ~np.isnan(means.phasors[:, slice(None) if site.kind == "line" else site.currents]).any(axis=1)
    summed = means.table[reduce(np.intersect1d, used, np.flatnonzero(known))]
    if site.kind == "line" and len(summed) > LEAST_SPANS:
        summed = summed[_between_jumps(Means(summed))]
    reduced = _reduced([site], Means(means.table[None]), Means(summed[None]))[0]
    return reduced | {"steps": steps, "lag": lag, "switchings": switchings}


def _still_apart(site: Site, lag: Lag, moved: Means) -> bool:
    """One CT's true lag, once mended, closes a line's sum. Two lines that swing together only come nearer."""
    if site.kind != "line" or len(lag.signals) > 1 or np.isnan(moved.phasors).any():
        return False
    (left,) = moments.strays(site, Means(moved.table[None]), np.array([usual_loss_s(site.branch)]))
    return left.brief and left.beyond_a_ratio


def _between_jumps(means: Means) -> slice:
    """A line's longest stretch with no jump in its flow, in case a switching was missed."""
    edges = np.array([-1, *(np.flatnonzero(flow_jumps(means.phasors[:, 1::2])) + 1), len(means)])
    longest = int(np.diff(edges).argmax())
    return slice(edges[longest] + 1, edges[longest + 1])


def _in_one_state(
    network: Network, site: Site, means: Means
) -> tuple[Means, tuple[Switching, ...], list[RelationFit]]:
    fits, branch = fits_of(site, means), site.branch
    switchings = []
    for find in (switched_reactor, switched_in_series):
        found = branch and find(network, branch, fits, means)
        if found:
            switchings.append(found)
            means = Means(means.table[~found.leaves_out(means.first_us, means.last_us)])
            fits = fits_of(site, means)
    return means, tuple(switchings), fits


def _misfit(fits: list[RelationFit]) -> float:
    return float(
        np.mean([np.log(mean_square(found.residual) / found.size**2 + 1e-14) for found in fits] or [np.inf])
    )


def _without_steps(
    site: Site, means: Means, fits: list[RelationFit]
) -> tuple[Means, tuple[Step, ...], list[RelationFit]]:
    if isinstance(site.branch, Transformer):  # a tap changer makes steps as part of its work
        return means, (), fits
    steps: list[Step] = []
    refits = []
    for first in fits:
        found = fit(first.relation, means) if steps else first
        while found and len(steps) < _MOST_STEPS and (step := find_step(site, found, means)):
            steps.append(step)
            table, k = means.table.copy(), step.candidates[0]
            earlier = means.last_us <= step.before_us
            table[earlier, k] *= step.ratio
            table[earlier, k + means.width] *= step.ratio
            table[~earlier & (means.first_us < step.after_us), k] = np.nan
            means = Means(table)
            found = fit(first.relation, means)
        refits += [found] if found else []
    return means, tuple(steps), refits


def _beyond_window(hints: list[tuple[RelationFit, tuple[float, float]]], length_s: float) -> Lag | None:
    """Whole seconds that only the slopes show, since the frames that belong together were never kept."""
    for found, (offset_s, share) in hints:
        drop, whole = found.relation.through_line and found.relation.kind == "v", round(offset_s)
        if drop and share > _BY_SLOPES_ALONE and abs(whole) >= max(length_s, 1):
            return Lag((2, 3), whole, mended=False)
    return None


def _newest(glances: Sequence[Glance]) -> dict[str, Any]:
    """What most of the newest windows show, so that one fault on the grid is no finding."""
    last = [glance for glance in glances[-NEWEST_WINDOWS:] if glance.spans or glance.conditions]
    found: dict[str, Any] = {
        "since_us": None,
        "phases": None,
        "patterns": _of_most([glance.patterns for glance in last]),
        "conditions": _of_most([glance.conditions for glance in last])
        if last and last[-1].conditions
        else (),
    }
    if found["conditions"] and not glances[0].conditions:
        found["since_us"] = next(glance.start_us for glance in glances if glance.conditions)
    if phases := [glance.phases for glance in last[-3:] if glance.phases is not None]:
        parts = np.sort(np.array(phases).view(np.float64), axis=0)
        found["phases"] = parts[len(phases) // 2].view(np.complex128) if len(phases) == 3 else phases[-1]
    return found


def _of_most(windows: list[tuple[int, ...]]) -> tuple[int, ...]:
    """Each place's code in most windows. An empty tuple stands for zeros."""
    some = [codes for codes in windows if codes]
    commonest = [(max(codes, key=codes.count), codes) for codes in zip(*some, strict=True)]
    most = tuple(code if 2 * codes.count(code) > len(windows) else 0 for code, codes in commonest)
    return most if any(most) else ()
