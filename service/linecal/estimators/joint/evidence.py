"""Each line's estimate, with what shows how well it fits: now, by period, and over the remembered days."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from linecal.estimators.joint.advice import removed_variance
from linecal.estimators.joint.past_hours import PastHours
from linecal.estimators.joint.points import Held, held_against, period_of
from linecal.estimators.joint.report import Report, states_of
from linecal.estimators.joint.temperature import Temperatures, temperatures
from linecal.estimators.memory.recall import Recall
from linecal.estimators.reduce.columns import Line
from linecal.estimators.solution import LineEstimate
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.entries import State
from linecal.model.evidence import APART_SIGMAS, LineEvidence, Period, Trace
from linecal.model.network import PARAMETERS
from linecal.model.results import Fit
from linecal.model.time import SECOND_US
from linecal.model.weather import Weather

_PERIODS = 3


def with_evidence(report: Report, recall: Recall, weather: Weather | None) -> dict[str, LineEstimate]:
    problem = report.problem
    if not problem.branches:
        return {}
    horizon = _Horizon(report)
    r, x, b, g, xc = map(report.estimates, (*PARAMETERS, "g_us", "xc_ohm"))
    states = states_of(report.now, range(len(problem.state_frames)))
    periods, shares = horizon.periods(states), _scale_shares(report)
    unsteady = periods.astray(*(report.present(name)[0] for name in PARAMETERS[1:]))
    past = PastHours(report, recall)
    lines = {}
    for k, (branch, fit) in enumerate(zip(problem.branches, horizon.fits(), strict=True)):
        heat = temperatures(report, k, past.of(k), weather) if weather and past.is_line(k) else None
        evidence = LineEvidence(periods=periods.of(k) if unsteady[k] else (), scale_share=shares[k])
        resistance = past.mean_resistance(k, r[k])
        lines[branch.id] = LineEstimate(
            resistance,
            x[k],
            b[k],
            g[k],
            xc_ohm=xc[k],
            r20_ohm=heat and heat.r20_ohm,
            conductor_c=heat and resistance and heat.at(resistance),
            state=states[k],
            fit=fit,
            evidence=evidence,
            more_evidence=partial(_in_full, shares[k], horizon, periods, past, k, heat),
        )
    return lines


class _Horizon:
    """All lines' points, end to end."""

    def __init__(self, report: Report) -> None:
        problem = self._problem = report.problem
        assert problem.model is not None
        summaries, facts = problem.summaries, problem.model.branches
        counts = [len(each.points) for each in summaries]
        self._edges, self._line = np.cumsum([0, *counts]), np.repeat(np.arange(len(counts)), counts)
        phasors = np.concatenate([each.points for each in summaries]).astype(complex)
        detuning, hours, _, state, self._frames = np.concatenate(
            [each.point_notes for each in summaries]
        ).T.astype(float)
        first_past = len(counts) + np.cumsum([0, *(len(each.frames) - 1 for each in summaries)])[:-1]
        self._state = np.where(state > 0, first_past[self._line] + state - 1, self._line).astype(np.int64)
        self._time_s = np.array([each.start_us for each in summaries])[self._line] / SECOND_US + 3600 * hours
        self._amperes = np.abs(phasors[:, Line.I_FROM])
        self._held = held_against(report, False, self._state, phasors, detuning)
        self._noise = np.sqrt(np.array([each.noise[0] / each.size[0] ** 2 for each in summaries]))

        turns = facts.key("turns")[self._line]
        voltage = phasors[:, Line.V_FROM] / turns
        self._raw = 1 - phasors[:, Line.V_TO] / voltage
        through = (phasors[:, Line.I_FROM] * turns - phasors[:, Line.I_TO]) / 2 / voltage
        inserted = (
            np.nan_to_num(report.now["capacitor_in"].value[self._state])
            if "capacitor_in" in report.now
            else 0
        )
        r, x, xc, b = (
            facts.key(name)[self._line] for name in ("r_ohm", "x_ohm", "series_capacitor_ohm", "b_us")
        )
        series = np.where(x != 0, r + 1j * (x * (1 + detuning) - xc * inserted / (1 + detuning)), np.nan)
        self._by_nameplate = series * (through - 0.25e-6j * b * self._raw)

    def _rms_percent(self, misfit: Complexes) -> list[float]:
        square = np.bincount(self._line, self._frames * np.abs(misfit) ** 2) / np.bincount(
            self._line, self._frames
        )
        return list((100 * np.sqrt(square)).tolist())

    def fits(self) -> list[Fit | None]:
        before, after = (
            self._rms_percent(self._raw - self._by_nameplate),
            self._rms_percent(self._held.misfit),
        )
        ranges = (summary.current_range_a.tolist() for summary in self._problem.summaries)
        return [
            Fit(
                current_min_a=low,
                current_max_a=high,
                misfit_before_percent=raw if raw == raw else None,
                misfit_after_percent=left,
            )
            if np.isfinite(left)
            else None
            for (low, high), raw, left in zip(ranges, before, after, strict=True)
        ]

    def periods(self, states: Sequence[State]) -> "_Periods":
        """Equal shares of each line's points, cut again where the state changes."""
        line, counts = self._line, np.diff(self._edges)
        share = (np.arange(len(line)) - self._edges[line]) * _PERIODS // counts[line]
        first = np.flatnonzero(np.diff(self._state * _PERIODS + share, prepend=-1))
        last = np.append(first[1:], len(line)) - 1
        frames = np.add.reduceat(self._frames, first)[:, None]
        values, wander = (
            np.add.reduceat(each * self._frames[:, None], first) / frames for each in self._held[-2:]
        )
        # The mean's own noise, in the same proportion to the wander.
        noise = self._noise[line[first]][:, [Line.V_TO, Line.V_TO, Line.I_TO]] / np.sqrt(frames)
        sigmas = wander * np.hypot(1, noise / Held.wander())
        return _Periods(
            line[first], self._time_s[first], self._time_s[last], self._state[first], values, sigmas, states
        )

    def trace(self, k: int) -> Trace | None:
        own, held = slice(*self._edges[k : k + 2]), self._held
        if not np.isfinite(held.misfit[own]).all():
            return None
        return Trace(
            time_s=np.round(self._time_s[own], 2).tolist(),
            current_a=np.round(self._amperes[own], 2).tolist(),
            raw=_drops(self._raw[own]),
            by_nameplate=_drops(self._by_nameplate[own])
            if np.isfinite(self._by_nameplate[own]).all()
            else None,
            corrected=_drops(held.drop[own]),
            by_estimate=_drops(held.drop[own] - held.misfit[own]),
        )


class _Periods(NamedTuple):
    """All lines', end to end. Few are ever shown."""

    line: Ints
    start_s: Floats
    end_s: Floats
    state: Ints
    values: Floats
    """(periods, 3) R, X and B."""
    sigmas: Floats
    states: Sequence[State]

    def of(self, k: int) -> tuple[Period, ...]:
        return tuple(
            period_of(
                self.start_s.item(n),
                self.end_s.item(n),
                self.values[n].tolist(),
                self.sigmas[n].tolist(),
                self.states[self.state[n]],
            )
            for n in range(*self.line.searchsorted([k, k + 1]))
        )

    def astray(self, x_ohm: Floats, b_us: Floats) -> list[bool]:
        """For each line, whether a period's X or B contradicts the whole's. A verdict may rest on that."""
        whole = np.stack([x_ohm, b_us], 1)[self.line]
        far = (np.abs(self.values[:, 1:] - whole) > APART_SIGMAS * self.sigmas[:, 1:]).any(1)
        return list((np.bincount(self.line, far, len(x_ohm)) > 0).tolist())


def _in_full(
    shares: dict[str, float],
    horizon: _Horizon,
    periods: _Periods,
    past: PastHours,
    k: int,
    heat: Temperatures | None,
) -> LineEvidence:
    return LineEvidence(
        trace=horizon.trace(k), periods=periods.of(k), days=past.days(k, heat), scale_share=shares
    )


def _drops(drops: Complexes) -> list[tuple[float, float]]:
    return list(zip(*(100 * np.array([drops.real, drops.imag])).tolist(), strict=True))


def _scale_shares(report: Report) -> list[dict[str, float]]:
    """What a reference VT and CT at the from end would take off each variance."""
    count, ends = len(report.problem.branches), report.problem.line_signals[:, : Line.V_TO]
    places, weights = report.factor_terms
    places, weights = places[ends].reshape(count, 4, -1), weights[ends].reshape(count, 4, -1)
    covariance = report.posterior.covariance
    own = covariance(
        (places[:, :, None], weights[:, :, None]), (places[:, None], weights[:, None])
    ) + 1e-14 * np.eye(4)
    outputs = [report.now[name] for name in PARAMETERS]
    cross = [
        covariance((places, weights), (each.combination[0][:count, None], each.combination[1][:count, None]))
        for each in outputs
    ]
    removed = removed_variance(np.nan_to_num(np.stack(cross, -1)), np.where(np.isfinite(own), own, np.eye(4)))
    shares: Floats = np.nan_to_num(
        removed / (np.stack([each.sigma[:count] for each in outputs], 1) ** 2 + 1e-300)
    )
    return [dict(zip(PARAMETERS, each, strict=True)) for each in shares.clip(0, 1).tolist()]
