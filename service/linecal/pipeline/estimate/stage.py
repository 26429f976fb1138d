"""The stage's state and its order of work.

The whole state follows from the stored memory and the pieces of the last horizon, in any order and with
any repeats.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from linecal.estimators import registry
from linecal.estimators.interface import History
from linecal.model.network import Network
from linecal.model.sites import Site, sites_of
from linecal.model.time import HOUR_US
from linecal.model.windowing import WindowSettings
from linecal.pipeline import instants
from linecal.pipeline.estimate.digesting import Digester, Job
from linecal.pipeline.estimate.guard import Guard
from linecal.pipeline.estimate.merging import Merger
from linecal.pipeline.estimate.summarising import Span, Summaries, Summariser, Summed, label
from linecal.pipeline.horizon import Horizon, Window, fingerprint
from linecal.pipeline.memory.keeper import DEFAULT_DAYS, Keeper, reach_us
from linecal.pipeline.records import SiteEstimate, WindowPiece

_SITES_A_CALL = 1024


class EstimateStage:
    def __init__(
        self,
        network: Network,
        settings: WindowSettings,
        methods: Iterable[str],
        memory_days: float = DEFAULT_DAYS,
    ) -> None:
        self._settings, self._every_us, self._length_us = settings, settings.every_us, settings.length_us
        self._network, self._sites = network, sites_of(network)
        self._fingerprints = {key: fingerprint(site, settings) for key, site in self._sites.items()}
        statistics = registry.statistics_for(methods)
        self._guard = Guard(network)
        self._digester = Digester(self._guard, statistics, settings.length_s)
        self._summariser = Summariser(self._guard, self._digester, statistics, settings)
        self._merger = Merger(self._guard, self._summariser, statistics, settings)
        self._horizons: dict[str, Horizon] = {}
        self._changed: set[str] = set()
        self._last_start_us = 0
        self._within_hour: dict[str, tuple[History[Any] | None, Any]] = {}
        """Each site's last summary to be remembered, if it may turn out to be that of a whole UTC hour."""
        self._lasting = [each for each in statistics if each.remembered and reach_us(settings, memory_days)]
        self._remembered = {
            key for key, site in self._sites.items() if any(each.applies(site) for each in self._lasting)
        }
        self._keeper = Keeper(network, reach_us(settings, memory_days), self._hours)

    @property
    def pending(self) -> int:
        """How many sites the next `flush` will report on."""
        return len(self._changed)

    @property
    def expects_more(self) -> bool:
        """Whether pieces of the window in hand are likely still to come. A `flush` now would be repeated."""
        return bool(self._changed) and any(
            horizon.expects(self._last_start_us) for horizon in self._horizons.values()
        )

    def accept(self, piece: WindowPiece) -> None:
        """Cheap: the numerics wait for `flush`. A piece of a site that the network lacks is ignored."""
        key = piece.site
        if key not in self._sites or not len(piece.time_us) or piece.start_us % self._every_us:
            return
        if key not in self._horizons:
            self._horizons[key] = Horizon(self._network, self._sites[key], self._settings)
        if self._horizons[key].add(piece):
            self._changed.add(key)
            self._last_start_us = piece.start_us

    def flush(self) -> list[SiteEstimate]:
        """A new estimate for each site that has had new data."""
        self.digest()
        horizons = [self._horizons[key] for key in self._sites if key in self._changed]
        alike = iter(sorted(horizons, key=lambda each: each.site.shape))
        estimates: dict[str, SiteEstimate] = {}
        while group := list(islice(alike, _SITES_A_CALL)):
            estimates |= {each.site: each for each in self._summarise(group)}
        self._changed.clear()
        return [estimates[each.site.key] for each in horizons]

    def digest(self, final_before_us: int | None = None) -> None:
        """Reduce the new windows to digests, which frees their frames; `flush` does this too.

        A driver that knows that no more will come of the windows before `final_before_us` says so,
        and frames are then freed even where some values are missing.
        """
        horizons = [self._horizons[key] for key in sorted(self._changed)]
        before_us = np.inf if final_before_us is None else final_before_us
        staying: list[Job] = []
        leaving: list[Job] = []
        for horizon in horizons:
            site = horizon.site
            if site.key in self._remembered:
                self._keeper.slide(horizon)
            else:
                horizon.slide()
            own, held = horizon.unreduced(self._keeper.held(site.key), before_us)
            staying += [Job(site, horizon, each) for each in own]
            leaving += [Job(site, horizon, each) for each in held]
        self._digester.staying(staying)
        self._digester.leaving(leaving)
        for horizon in horizons:
            horizon.release(final_before_us)
        self._keeper.fold(each for each in horizons if each.site.key in self._remembered)

    def starts_us(self, site: str) -> list[int]:
        """The windows that the site's state rests on. A restart needs their pieces, and no others."""
        if site not in self._horizons:
            return []
        return sorted({*self._horizons[site].starts_us(), *self._keeper.held(site)})

    def recall(self, site: str, data: bytes) -> None:
        """Take a site's stored memory, before its pieces. Raises ValueError if that cannot be read."""
        if self._lasting and site in self._sites:
            self._keeper.recall(self._sites[site], data)

    def memories(self) -> dict[str, bytes]:
        """Those that have changed since the last call. Store them before releasing any window."""
        return self._keeper.changes()

    def forget(self, site: str) -> None:
        """Drop a site that another worker has taken over."""
        self._horizons.pop(site, None)
        self._changed.discard(site)
        self._within_hour.pop(site, None)
        self._merger.forget(site)
        self._keeper.forget(site)

    def _hours(self, hours: list[tuple[Site, list[Window]]]) -> list[Any]:
        """Each closed hour's summary, or None."""
        spans, summaries = [Span(*hour) for hour in hours], dict[int, Any]()
        for k, span in enumerate(spans):
            blocks, summary = self._within_hour.pop(span.site.key, (None, None))
            if blocks == span.blocks:
                summaries[k] = summary
        rest = [k for k in range(len(spans)) if k not in summaries]
        for k, found in zip(
            rest, self._summariser.summaries([spans[k] for k in rest], self._lasting), strict=True
        ):
            summaries[k] = next(iter(found.values()), None)
        return [summaries[k] for k in range(len(spans))]

    def _summarise(self, horizons: list[Horizon]) -> list[SiteEstimate]:
        spans = [Span(each.site, list(each.windows.values())) for each in horizons]
        tried = [k for k, span in enumerate(spans) if self._may_merge(span)]
        merged = self._merger.merged([horizons[k] for k in tried], [spans[k] for k in tried])
        found = {k: each for k, each in zip(tried, merged, strict=True) if each}
        rest = [k for k in range(len(spans)) if k not in found]
        whole = self._summariser.whole([horizons[k] for k in rest], [spans[k] for k in rest])
        for k, summed in zip(rest, whole, strict=True):
            found[k], span = summed, spans[k]
            if _in_one_hour(span) and summed.windows == span.windows:
                lasting = (summed.summaries.get(label(each)) for each in self._lasting)
                if summary := next(filter(None, lasting), None):
                    self._within_hour[span.site.key] = span.blocks, summary
        return [self._record(horizon, found[k]) for k, horizon in enumerate(horizons)]

    def _may_merge(self, span: Span) -> bool:
        """A merged summary lacks a little of the horizon's variation, which matters only until there is a
        memory. The memory itself takes each UTC hour whole."""
        if not self._lasting or _in_one_hour(span):
            return False
        return span.site.key not in self._remembered or self._keeper.recalls(
            span.site, span.windows[0].start_us
        )

    def _record(self, horizon: Horizon, summed: Summed) -> SiteEstimate:
        key, length_us = horizon.site.key, self._length_us
        used = [window for window in summed.windows if len(window.instants)]
        troubled = [
            each for each in horizon.windows.values() if each.dead or each.held or each.wrong_frequency
        ]
        seen_us = max(horizon.windows) + length_us
        causes = (
            self._guard.failures.pop(key, ""),
            self._keeper.failed.get(key),
            *[each.failure for each in summed.windows if each.failure],
        )
        wiring = summed.survey.to_plain() if summed.survey else {}
        if summed.unmended is not None:
            wiring["unmended"] = _plain(summed.unmended)
        return SiteEstimate(
            site=key,
            fingerprint=self._fingerprints[key],
            start_us=used[0].start_us if used else seen_us,
            end_us=used[-1].start_us + length_us if used else seen_us,
            seen_us=seen_us,
            instants=instants.joined([window.instants for window in used]),
            summaries=_plain(summed.summaries),
            dead=tuple(sorted({name for window in troubled for name in window.dead})),
            held=tuple(sorted({name for window in troubled for name in window.held})),
            wiring=wiring,
            wrong_frequency=any(window.wrong_frequency for window in troubled),
            silent=horizon.silent_channels(),
            failure=next(filter(None, causes), ""),
            provisional_memory=self._keeper.provisional(horizon) if self._lasting else b"",
        )


def _in_one_hour(span: Span) -> bool:
    return span.windows[0].start_us // HOUR_US == span.windows[-1].start_us // HOUR_US


def _plain(summaries: Summaries) -> dict[str, dict[str, Any]]:
    return {
        name: {each: getattr(own, each) for each in own.__dataclass_fields__}
        for name, own in summaries.items()
    }
