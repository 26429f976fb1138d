"""The propagate stage: the sites' latest summaries in, the network's results out."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from linecal.estimators import registry
from linecal.estimators.allowances import with_allowances
from linecal.estimators.interface import Evidence, Method
from linecal.estimators.memory.recall import Past
from linecal.estimators.memory.store import SiteMemory
from linecal.estimators.solution import Solution
from linecal.estimators.wiring.diagnosis import Diagnosis, diagnose
from linecal.estimators.wiring.survey import Survey
from linecal.model.basis import basis_of
from linecal.model.network import Network
from linecal.model.results import Finding, Results
from linecal.model.sites import islands_of, sites_of
from linecal.model.weather import Weather
from linecal.model.windowing import WindowSettings
from linecal.pipeline import failures, instants
from linecal.pipeline.assemble import Coverage, assemble
from linecal.pipeline.clocks import ClockWatch
from linecal.pipeline.estimate import label
from linecal.pipeline.freshness import Dater, named
from linecal.pipeline.horizon import fingerprint
from linecal.pipeline.memory import record as memory_record
from linecal.pipeline.memory.keeper import DEFAULT_DAYS, reach_us
from linecal.pipeline.quality import quality_findings
from linecal.pipeline.records import SiteEstimate, StreamReport
from linecal.pipeline.verdict import CrossCheck
from linecal.pipeline.wiring import Views, as_measured, suspect_lines

_libraries = cache(ThreadpoolController)


class PropagateStage:
    def __init__(
        self,
        network: Network,
        settings: WindowSettings,
        methods: Iterable[str],
        fresh_for_s: float | None = None,
        memory_days: float = DEFAULT_DAYS,
    ) -> None:
        self._network = network
        self._settings = settings
        self._wanted = tuple(dict.fromkeys(methods))
        self._methods = registry.in_order(self._wanted)
        self._statistics = registry.statistics_for(self._wanted)
        self._sites = sites_of(network)
        self._fingerprints = {key: fingerprint(site, settings) for key, site in self._sites.items()}
        islands = islands_of(network)
        self._island = {key: islands[site.signals[0].bus] for key, site in self._sites.items()}
        self._bases = {name: basis_of(branch) for name, branch in network.branch.items()}
        self._views = Views(network, self._sites)
        self._cross_check = CrossCheck(network)
        self._clocks = ClockWatch(network, settings)
        self._dater = Dater(network, self._sites, settings, fresh_for_s)
        self._estimates: dict[str, SiteEstimate] = {}
        self._awaited_us: dict[str, int] = {}
        """The end of each site's estimate whose summaries are yet to be made again."""
        self._reports: dict[str, StreamReport] = {}
        self._reach_us = reach_us(settings, memory_days) * any(each.remembered for each in self._statistics)
        self._memories: dict[str, SiteMemory] = {}
        self._forgotten: Mapping[str, int] = {}
        self._weather: Weather | None = None
        self.solutions: dict[str, Solution] = {}
        """Each method's last solution."""
        self.changed = False
        """Whether a record has come since the last solve that could alter the results."""

    def accept(self, record: SiteEstimate | StreamReport) -> None:
        """The last record of a site or stream to be given counts."""
        if isinstance(record, StreamReport):
            old = self._reports.get(record.stream)
            self.changed |= self._clocks.accept(record) or old is None or old.channels != record.channels
            self._reports[record.stream] = record
        elif record.fingerprint != self._fingerprints.get(record.site):
            return
        elif self._is_of_another_release(record):
            self._awaited_us[record.site] = record.end_us
        else:
            self._awaited_us.pop(record.site, None)
            self._estimates[record.site] = record
            self.changed = True

    def recall(self, site: str, data: bytes) -> None:
        """Take a site's memory; the last to be given counts. Raises ValueError if it cannot be read."""
        if self._reach_us and site in self._sites:
            self._memories[site] = memory_record.decode(self._network, self._sites[site], data)
            self.changed |= site in self._estimates

    def forget(self, orders: Mapping[str, int]) -> None:
        """For lines and channels, the time before which their past is not to be used. It replaces all
        orders."""
        self.changed |= bool(self._estimates) and orders != self._forgotten
        self._forgotten = dict(orders)

    @property
    def weather(self) -> Weather | None:
        return self._weather

    @weather.setter
    def weather(self, weather: Weather | None) -> None:
        self.changed |= bool(self._estimates)
        self._weather = weather

    def _past(self, estimates: dict[str, SiteEstimate], diagnosis: Diagnosis) -> Past:
        """The memory is of the channels as they come, so it is no use where the summaries are corrected."""
        memories = {}
        for key, estimate in estimates.items() if self._reach_us else ():
            site, memory = self._sites[key], self._memories.get(key)
            if estimate.provisional_memory:
                with suppress(ValueError):  # of another release; the stored one serves
                    memory = memory_record.decode(self._network, site, estimate.provisional_memory)
            if memory and all(diagnosis.factors.get(signal.id, 1) == 1 for signal in site.signals):
                memories[key] = memory
        return Past(memories, self._reach_us, self._settings.horizon_us, self._forgotten)

    def _is_of_another_release(self, estimate: SiteEstimate) -> bool:
        """The estimate stage makes such summaries again. A solve without them would blank their lines."""
        labels = {statistic.name: label(statistic) for statistic in self._statistics}
        known = [
            labels[name] == each for each in estimate.summaries if (name := each.split("@")[0]) in labels
        ]
        return not all(known) or bool(estimate.summaries and not known)

    @property
    def ready(self) -> bool:
        """Whether every site that had the previous window has the newest too: none is worth a wait."""
        ends = self._island_ends()
        if any(end_us >= ends.get(self._island[key], 0) for key, end_us in self._awaited_us.items()):
            return False
        return bool(self._estimates) and not any(
            estimate.end_us == ends[self._island[key]] - self._settings.every_us
            for key, estimate in self._estimates.items()
            if len(estimate.instants)
        )

    def solve(self) -> Iterator[Results]:
        """Each method's results, as soon as it has them. Accept nothing until the last is taken.

        A method comes a second time where the later ones change its verdicts.
        """
        return map(named, self._cross_check(self._solve()))

    def _solve(self) -> Iterator[Results]:
        self.changed = False
        if self._awaited_us and not self._estimates:
            return
        estimates = self._current()
        diagnosis = self._diagnose(estimates)
        coverage = self._coverage(estimates, diagnosis)
        summaries = self._summaries(estimates, diagnosis)
        # The methods after the first may run beside `accept`, so they use nothing that it changes.
        past, weather, solutions = self._past(estimates, diagnosis), self._weather, dict[str, Solution]()
        for method in self._methods:
            earlier = {name: solutions[name] for name in method.after}
            network, sites, own = self._views(diagnosis, summaries, method)
            # The rest of the last solution is let go first, since it is as large as the next.
            previous = Solution(warm_start=self.solutions.pop(method.name, Solution()).warm_start)
            evidence = Evidence(network, sites, own, earlier, previous, past, weather)
            solutions[method.name] = self.solutions[method.name] = _guarded(method, evidence)
            if method.name in self._wanted:
                solution = with_allowances(method.name, evidence, solutions[method.name])
                solution = as_measured(network, solution, diagnosis, method)
                yield assemble(self._network, method.name, solution, coverage)

    def _diagnose(self, estimates: dict[str, SiteEstimate]) -> Diagnosis:
        surveys = {key: found for key, each in estimates.items() if (found := Survey.from_plain(each.wiring))}
        try:
            return diagnose(self._network, self._sites, surveys)
        except Exception as error:
            cause = failures.caught("the check of the wiring", error)
            return Diagnosis(findings=[failures.estimator_error("wiring", "the check of the wiring", cause)])

    def _island_ends(self) -> dict[int, int]:
        """Each island's present. Lines set it where they can: it takes two agreeing clocks to join one."""
        newest: dict[int, tuple[bool, bool, int]] = {}
        for key, estimate in self._estimates.items():
            used = len(estimate.instants) > 0
            mark = (used and self._sites[key].kind == "line", used, estimate.end_us)
            newest[self._island[key]] = max(mark, newest.get(self._island[key], mark))
        return {island: mark[2] for island, mark in newest.items()}

    def _current(self) -> dict[str, SiteEstimate]:
        """The estimates that reach into their island's horizon, in the network's order."""
        ends = self._island_ends()
        return {
            key: estimate
            for key in self._sites
            if (estimate := self._estimates.get(key))
            and estimate.end_us > ends[self._island[key]] - self._settings.horizon_us
        }

    def _coverage(self, estimates: dict[str, SiteEstimate], diagnosis: Diagnosis) -> Coverage:
        used = {key: estimate for key, estimate in estimates.items() if len(estimate.instants)}
        lines = {self._sites[key].id: each for key, each in used.items() if self._sites[key].kind == "line"}
        counted = lines if any(site.kind == "line" for site in self._sites.values()) else used
        end_us = max((estimate.end_us for estimate in counted.values()), default=None)
        return Coverage(
            start_us=min((estimate.start_us for estimate in counted.values()), default=None),
            end_us=end_us,
            frames=instants.count_distinct(estimate.instants for estimate in counted.values()),
            line_end_us={name: estimate.end_us for name, estimate in lines.items()},
            findings=(
                *quality_findings(self._network, estimates, self._reports.values()),
                *self._clocks.findings(
                    site.channels for key, site in self._sites.items() if site.branch and key not in used
                ),
                *diagnosis.findings,
                *(
                    failures.estimator_error(
                        self._sites[key].id, f"the data of this {self._sites[key].kind}", each.failure
                    )
                    for key, each in estimates.items()
                    if each.failure
                ),
            ),
            suspect_lines=suspect_lines(self._network, diagnosis),
            line_frames_us={name: instants.first_and_last_us(each.instants) for name, each in lines.items()},
            dates=self._dater.dates(self._estimates, end_us),
            bases=self._bases,
        )

    def _summaries(
        self, estimates: dict[str, SiteEstimate], diagnosis: Diagnosis
    ) -> dict[str, dict[str, Any]]:
        summaries: dict[str, dict[str, Any]] = {statistic.name: {} for statistic in self._statistics}
        labels = [(label(statistic), statistic) for statistic in self._statistics]
        for key, estimate in estimates.items():
            stored = estimate.wiring["unmended"] if key in diagnosis.overruled else estimate.summaries
            factors = [diagnosis.factors.get(signal.id, 1) for signal in self._sites[key].signals]
            corrected = any(factor != 1 for factor in factors)
            for name, statistic in labels:
                if name in stored:
                    summary = statistic.summary_type(**stored[name])
                    summaries[statistic.name][key] = (
                        summary.scaled(np.array(factors, np.complex128)) if corrected else summary
                    )
        return summaries


def _guarded(method: Method, evidence: Evidence) -> Solution:
    """Solve, so that one method's failure costs the others nothing."""
    try:
        # The matrices are many and small: threads would quadruple the CPU time, and gain nothing.
        with _libraries().limit(limits=1, user_api="blas"):
            return method.solve(evidence)
    except Exception as error:
        cause = failures.caught(f"the method {method.name}", error)
        message = "The method failed on these data, and gave no answer. Use another method."
        unanswered = Finding(kind="not_converged", subject=method.name, message=message)
        failure = failures.estimator_error(method.name, "this method's solve", cause)
        return Solution(converged=False, findings=(failure, unanswered))
