"""From a finished fit to estimates and findings."""

import math
from collections.abc import Iterator

import numpy as np

from linecal.estimators.joint import findings
from linecal.estimators.joint.fit import Fit
from linecal.estimators.joint.priors import EXACT
from linecal.estimators.joint.relations import LineRelations, SumRelations, VoltageRelations
from linecal.estimators.solution import Estimate, FactorEstimate, LineEstimate
from linecal.model.arrays import Bools
from linecal.model.network import PARAMETERS, Transformer
from linecal.model.results import Finding

_SURE = 3.5  # sigmas beyond a limit, for a finding
_LIMIT = 3.0  # a class's limit, in the sigmas of a positive-sequence channel
_GROSS = 0.1  # beyond the limit: a factor that is a wiring fault, and no instrument's error
_LEAST_BLAMED = 5e-4  # between references; none is calibrated much more finely
_TAPPED = 0.02  # of the current


class Report:
    def __init__(self, fit: Fit) -> None:
        self._fit, self._problem = fit, fit.problem
        self._x, self._sigma = fit.x, np.sqrt(np.abs(fit.variance))
        problem = fit.problem
        broken = problem.anywhere(~(np.isfinite(fit.x) & (fit.variance > 0)))
        self.failed: Bools = broken | ~fit.newton.converged
        """By island."""
        self._tapped = self._tapped_lines()
        self._doubtful = self._doubts()

    def factors(self) -> dict[str, FactorEstimate]:
        count = self._problem.factor_count
        exact = self._fit.priors.sigma[:count] <= EXACT
        value, sigma = np.where(exact, 0, self._x[:count]), np.where(exact, 0, self._sigma[:count])
        value[0::2] = np.exp(value[0::2])
        sigma[0::2] *= value[0::2]
        each = list(map(Estimate, value.tolist(), sigma.tolist(), (self._doubtful[:count] & ~exact).tolist()))
        return dict(zip(self._problem.place, map(FactorEstimate, each[0::2], each[1::2]), strict=True))

    def lines(self) -> dict[str, LineEstimate]:
        at = self._problem.parameters[:, :4].ravel()
        each = list(
            map(Estimate, self._x[at].tolist(), self._sigma[at].tolist(), self._doubtful[at].tolist())
        )
        return {
            branch.id: LineEstimate(*each[4 * k : 4 * k + 4])  # type: ignore[arg-type]
            for k, branch in enumerate(self._problem.branches)
        }

    def findings(self) -> list[Finding]:
        """Where two share a kind and a subject, the later says more."""
        every = (*self._instruments(), *self._nameplates(), *self._relations(), *self._failures())
        return list({finding.id: finding for finding in (*self._problem.admitted.findings, *every)}.values())

    def _tapped_lines(self) -> Bools:
        """Those whose G carries so much current that they are no plain line."""
        sizes = np.array([summary.size for _, summary in self._problem.admitted.lines]).reshape(-1, 4)
        at = self._problem.parameters[:, 3]
        excess = np.abs(self._x[at]) - 10 * self._fit.stated[at]
        return np.asarray(excess * 1e-6 * sizes[:, 2] > _TAPPED * sizes[:, 3])

    def _doubts(self) -> Bools:
        problem = self._problem
        doubtful = self.failed[problem.island]
        gross = np.abs(self._x) > _GROSS + _LIMIT * self._fit.priors.sigma
        doubtful[problem.parameters[gross[problem.line_unknowns[:, :8]].any(1)]] = True
        doubtful[problem.line_unknowns[self._tapped]] = True
        for each in self._fit.rejected:
            if isinstance(each.relations, LineRelations):
                doubtful[each.relations.unknowns[each.row]] = True
        for each in self._fit.unresolved:
            doubtful[each.relations.unknowns[each.row]] = True
        unsure = doubtful[problem.line_unknowns].any(1) & bool(self._fit.unresolved)
        doubtful[problem.parameters[unsure]] = True
        return np.asarray(doubtful)

    def _instruments(self) -> Iterator[Finding]:
        problem, x = self._problem, self._x
        count, stated = problem.factor_count, self._fit.priors.sigma
        sound = ~self.failed[problem.island]
        doubted = self._fit.references & (stated > EXACT)
        largest = problem.by_island(np.abs(x) * doubted)[problem.island]
        outside = sound & ~self._fit.references & (np.abs(x) > _LIMIT * stated + _SURE * self._sigma)
        blamed = sound & doubted & (np.abs(x) > 0.6 * largest)
        family = self._fit.priors.family
        for number in np.unique(family[blamed]):
            own = doubted & (family == number)
            blamed[own] &= np.ptp(x[own]) > _LEAST_BLAMED
        named = np.repeat((outside | blamed)[:count].reshape(-1, 2).any(1), 2)
        for at in np.flatnonzero(named)[::2]:
            signal = problem.signals[at // 2]
            if doubted[at]:
                yield findings.reference_contradicted(signal.id, x[at], x[at + 1])
            else:
                yield findings.out_of_class(signal.id, signal.kind, x[at], x[at + 1])

        near, far = problem.line_unknowns[:, :4], problem.line_unknowns[:, 4:8]
        variance = self._fit.variance
        spread = np.sqrt(
            np.abs(variance[near] + variance[far] - 2 * self._fit.newton.factors.inverse(near, far))
        )
        apart = np.abs(x[near] - x[far]) > _LIMIT * (stated[near] + stated[far]) + _SURE * spread
        for line, column in np.argwhere(apart & sound[near] & ~named[near] & ~named[far]):
            one, other = near[line, column & 2], far[line, column & 2]
            first, second = problem.signals[one // 2], problem.signals[other // 2]
            difference = x[one] - x[other], x[one + 1] - x[other + 1]
            yield findings.pair_apart(problem.branches[line].id, first.kind, first.id, second.id, *difference)

    def _nameplates(self) -> Iterator[Finding]:
        problem, priors = self._problem, self._fit.priors
        at = problem.parameters[:, :3]
        value, sigma, plate = self._x[at], self._sigma[at], priors.centre[at]
        wrong = (plate != 0) & (np.abs(value - plate) > math.sqrt(3) * priors.sigma[at] + 3 * sigma)
        inductive = (plate[:, 2] == 0) & (value[:, 2] < -5 * sigma[:, 2] - 10)
        for k in np.flatnonzero(
            (wrong.any(1) | inductive | self._tapped) & ~self.failed[problem.island[at[:, 0]]]
        ):
            branch = problem.branches[k]
            kv = problem.network.bus[branch.to_end.bus].kv
            if series := [
                (PARAMETERS[p], value[k, p], sigma[k, p], plate[k, p]) for p in range(2) if wrong[k, p]
            ]:
                yield findings.parameter_mismatch(branch.id, series)
            if wrong[k, 2] or (inductive[k] and not isinstance(branch, Transformer)):
                yield findings.shunt_mismatch(branch.id, value[k, 2], sigma[k, 2], branch.b_us, kv)
            if self._tapped[k]:
                yield findings.shunt_load(branch.id, self._x[problem.parameters[k, 3]] * 1e-6 * kv**2)

    def _relations(self) -> Iterator[Finding]:
        sums = {site.id: summary for site, summary in self._problem.admitted.sums}
        for each in (*self._fit.rejected, *self._fit.unresolved):
            name = each.relations.ids[each.row]
            if isinstance(each.relations, LineRelations):
                yield findings.line_contradicted(name)
            elif isinstance(each.relations, SumRelations):
                currents = sums[name].size[-len(sums[name].rows) :]
                yield findings.sum_fails(name, each.share * float(np.linalg.norm(currents)), 1.0)
            elif isinstance(each.relations, VoltageRelations):
                yield findings.voltage_apart(name, self._problem.network.signals[name].bus)

    def _failures(self) -> Iterator[Finding]:
        islands = self._problem.island[self._problem.parameters[:, 0]]
        for island in np.flatnonzero(self.failed):
            if len(lines := np.flatnonzero(islands == island)):
                yield findings.not_converged(self._problem.branches[lines[0]].id, len(lines))
