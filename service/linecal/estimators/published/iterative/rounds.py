"""The alternation of calibration and filter (Tauro 2017, chapter 4).

A round has two steps, on the same weighted equations:

1. Calibration (chapter 2). Given the lines' matrices, the equations of every line of the tree
   (2.20 to 2.22) are stacked and solved for the phases' factors. References hold their factors at 1,
   and the classes hold the rest where the data do not. A line that closes a loop adds its equations.
2. The filter (chapter 3). Given those factors, each line's matrices follow from its corrected phasors.

As published, step 1 takes the matrices for exact. It then moves a wrong nameplate's error into the
CTs, step 2 finds the same nameplate again, and the rounds crawl. So step 1 here also allows for how
step 2 will answer it (a Schur complement). The fixed point is the same, and a few rounds reach it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linecal.estimators.published.iterative.channels import Channels
from linecal.estimators.published.iterative.ties import Tie
from linecal.estimators.published.three_phase import priors
from linecal.estimators.published.three_phase.filter import FREEDOM, PhaseFit
from linecal.estimators.published.three_phase.lines import branch_of
from linecal.estimators.published.three_phase.posterior import PhasePosterior, PosteriorTerm
from linecal.estimators.published.three_phase.report import to_physical
from linecal.model.arrays import Floats, Ints
from linecal.model.network import PARAMETERS

_AT_REST = 0.1  # of a sigma
_OVERRULED = 4  # sigmas of a line's own fit
_WORTH_A_ROUND = 1.25  # the rise of a variance or a prior's sigma


class _Matrices:
    """Those of a batch of lines, as the rounds change them."""

    def __init__(self, fit: PhaseFit, slots: Ints) -> None:
        self.fit, self.slots = fit, slots
        self.own = fit.lines.layout.line
        self.matrices = fit.unknowns[:, self.own].copy()
        self.misfit = fit.misfit.copy()

    def unknowns(self, logs: Floats) -> Floats:
        return np.hstack([self.matrices, logs[self.slots].mean(axis=2)])

    def start_from_nameplates(self) -> None:
        lines, layout = self.fit.lines, self.fit.lines.layout
        plates = np.array(
            [[branch_of(site).nameplate(name) for name in PARAMETERS] for site in lines.sites], float
        )
        for own, plate in zip(
            (layout.r, layout.x, layout.b), (plates / to_physical(lines)[:, :3]).T, strict=True
        ):
            self.matrices[:, own] *= np.nan_to_num(plate / self.matrices[:, own.start], nan=1)[:, None]

    def linearise(self, logs: Floats) -> None:
        own, sigma = self.own, self.fit.prior_sigma[:, self.own]
        everyone = np.arange(len(sigma))
        table = self.fit.lines.information(self.unknowns(logs), everyone) / self.misfit[:, None, None]
        self._table = table
        self._normal = table[:, own, own] * sigma[:, :, None] * sigma[:, None] + np.eye(own.stop)
        self._cross = table[:, own, own.stop :] * sigma[:, :, None]
        self._cross[:, :, -1] += self.matrices / sigma
        self._answer = np.linalg.solve(self._normal, self._cross)

    def term(self, anticipating: bool) -> PosteriorTerm:
        rest = self._table[:, self.own.stop :, self.own.stop :]
        return PosteriorTerm(
            self.slots, rest - self._cross.swapaxes(1, 2) @ self._answer if anticipating else rest
        )

    def filter(self, step: Floats) -> tuple[float, Floats]:
        """Follow a step of the factors. Gives the squared move beyond it, and the squared residuals."""
        moved = np.hstack([step[self.slots].mean(axis=2), np.ones((len(self.slots), 1))])
        change = -np.einsum("lij,lj->li", self._answer, moved) * self.fit.prior_sigma[:, self.own]
        self.matrices += change
        whole = np.hstack([change, moved])
        left = np.einsum("li,lij,lj->l", whole, self._table, whole) * self.misfit
        return float((self._answer[:, :, -1] * self._cross[:, :, -1]).sum()), left

    def result(self, logs: Floats, posterior: PhasePosterior) -> PhaseFit:
        sigma = self.fit.prior_sigma[:, self.own]
        factors = posterior.covariance(self.slots)
        carried = np.concatenate(
            [
                -self._answer[:, :, :-1] * sigma[:, :, None],
                np.broadcast_to(np.eye(factors.shape[1]), factors.shape),
            ],
            axis=1,
        )
        covariance = carried @ factors @ carried.swapaxes(1, 2)
        covariance[:, self.own, self.own] += np.linalg.inv(self._normal) * sigma[:, :, None] * sigma[:, None]
        # The line's own fit may be right where the network has overruled it, as a false reference does.
        moved = (self.matrices - self.fit.unknowns[:, self.own]) ** 2
        overruled = moved * (moved > _OVERRULED**2 * np.einsum("lii->li", self.fit.covariance)[:, self.own])
        covariance[:, self.own, self.own] += overruled[:, None] * np.eye(self.own.stop)
        return replace(self.fit, unknowns=self.unknowns(logs), covariance=covariance, misfit=self.misfit)


class Alternation:
    """Starts from each line's own filter; `as_published`, from the nameplates and uncorrected phasors."""

    def __init__(
        self, channels: Channels, fits: Sequence[PhaseFit], ties: Sequence[Tie], as_published: bool
    ) -> None:
        self._batches = [_Matrices(fit, channels.of_lines(fit.lines)) for fit in fits]
        self._ties = [(tie, _tie_slots(channels, tie)) for tie in ties]
        self._as_published = as_published
        self._classes, self._sigma = channels.class_sigma, channels.class_sigma.copy()
        self._rounds = 0
        self.logs: Floats = np.zeros(len(self._sigma))
        self.posterior: PhasePosterior
        seen = np.zeros(len(self._sigma))
        for batch in self._batches:
            own = batch.fit.unknowns[:, batch.fit.lines.layout.factors]
            self._widen(batch, own)
            if as_published:
                batch.start_from_nameplates()
            else:
                np.add.at(self.logs, batch.slots, own[:, :, None])
                np.add.at(seen, batch.slots, 1)
        self.logs /= np.maximum(seen, 1)

    def round(self) -> bool:
        """Whether it came to rest: nothing moved by a tenth of its sigma, and no weight changed."""
        for batch in self._batches:
            batch.linearise(self.logs)
        ties = [
            PosteriorTerm(slots, tie.information(self.logs[slots[0]].mean(axis=1))[None])
            for tie, slots in self._ties
        ]
        terms = [batch.term(anticipating=not self._as_published) for batch in self._batches]
        self.posterior = PhasePosterior(terms + ties, self._sigma, -self.logs)
        self.logs = self.logs + self.posterior.step
        followed = [batch.filter(self.posterior.step) for batch in self._batches]
        self._rounds += 1
        # In a large network, many negligible moves add up to a distance that is not.
        allowed = _AT_REST**2 * max(1, len(self.logs) / 100)
        distance = self.posterior.distance**2 + sum(moved for moved, _ in followed)
        if self._as_published or self._rounds < 3:
            return self._as_published and distance < allowed
        return not self._reweigh([left for _, left in followed]) and distance < allowed

    def fits(self) -> list[PhaseFit]:
        return [batch.result(self.logs, self.posterior) for batch in self._batches]

    def _reweigh(self, left: Sequence[Floats]) -> bool:
        """Lines that disagree with the rest lose weight, and classes that are contradicted widen."""
        changed = False
        for batch, squares in zip(self._batches, left, strict=True):
            wanted = squares / np.maximum(FREEDOM * batch.fit.lines.equations, 1)
            rises = wanted > _WORTH_A_ROUND * batch.misfit
            batch.misfit[rises] = wanted[rises]
            changed |= self._widen(batch, self.logs[batch.slots].mean(axis=2)) or bool(rises.any())
        return changed

    def _widen(self, batch: _Matrices, logs: Floats) -> bool:
        spread = priors.spread(logs, np.maximum(batch.fit.lines.class_sigma, priors.EXACT))
        wanted = self._classes[batch.slots] * spread[:, :, None]
        rises = (wanted > _WORTH_A_ROUND * self._sigma[batch.slots]) & (
            self._classes[batch.slots] > priors.EXACT
        )
        np.maximum.at(self._sigma, batch.slots[rises], wanted[rises])
        return bool(rises.any())


def _tie_slots(channels: Channels, tie: Tie) -> Ints:
    slots = channels.slots(tie.signals, by_phase=len(tie.rows) == 3).swapaxes(1, 2)
    return slots.reshape(1, -1, slots.shape[-1])
