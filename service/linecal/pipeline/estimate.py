"""The estimate stage: window pieces in, each line's and bus's summaries out.

Its whole state follows from the pieces of the last horizon, in any order and with any repeats.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from linecal.estimators import registry
from linecal.estimators.interface import History, Statistic
from linecal.estimators.samples import Samples
from linecal.model.network import Network
from linecal.model.sites import sites_of
from linecal.model.windowing import WindowSettings
from linecal.pipeline import instants
from linecal.pipeline.horizon import Horizon, Window, fingerprint
from linecal.pipeline.records import SiteEstimate, WindowPiece

log = logging.getLogger(__name__)

_SITES_A_CALL = 256
_VALUES_A_CALL = 500_000
_Input = TypeVar("_Input", Samples, History[Any])


def label(statistic: Statistic[Any, Any]) -> str:
    return f"{statistic.name}@{statistic.version}"


class EstimateStage:
    def __init__(self, network: Network, settings: WindowSettings, methods: Iterable[str]) -> None:
        self._network = network
        self._settings = settings
        self._sites = sites_of(network)
        self._statistics = registry.statistics_for(methods)
        self._horizons: dict[str, Horizon] = {}
        self._changed: set[str] = set()

    @property
    def pending(self) -> int:
        """How many sites the next `flush` will report on."""
        return len(self._changed)

    def accept(self, piece: WindowPiece) -> None:
        """Cheap: the numerics wait for `flush`. A piece of a site that the network lacks is ignored."""
        site = self._sites.get(piece.site)
        if site is None or not len(piece.time_us) or piece.start_us % self._settings.every_us:
            return
        if piece.site not in self._horizons:
            self._horizons[piece.site] = Horizon(self._network, site, self._settings)
        if self._horizons[piece.site].add(piece):
            self._changed.add(piece.site)

    def flush(self) -> list[SiteEstimate]:
        """A new estimate for each site that has had new data."""
        self.digest()
        horizons = (self._horizons[key] for key in self._sites if key in self._changed)
        estimates = []
        while group := list(islice(horizons, _SITES_A_CALL)):
            estimates += self._summarise(group)
        self._changed.clear()
        return estimates

    def digest(self, final_before_us: int | None = None) -> None:
        """Reduce the new windows to digests, which frees their frames; `flush` does this too.

        A driver that knows that no more will come of the windows before `final_before_us` says so,
        and frames are then freed even where some values are missing.
        """
        waiting: list[tuple[Window, Samples]] = []
        size = 0
        for key in sorted(self._changed):
            horizon = self._horizons[key]
            horizon.slide()
            for window in horizon.windows.values():
                final = final_before_us is not None and window.start_us < final_before_us
                if window.changed and (final or final_before_us is None):
                    samples = horizon.join(window)
                    waiting.append((window, samples))
                    size += samples.values.size
                    final = final or horizon.is_full(samples)
                if final:
                    window.pieces = []
                if size > _VALUES_A_CALL:
                    self._digest(waiting)
                    waiting, size = [], 0
        self._digest(waiting)

    def starts_us(self, site: str) -> list[int]:
        """The windows that the site's state rests on. A restart needs their pieces, and no others."""
        return sorted(self._horizons[site].windows) if site in self._horizons else []

    def forget(self, site: str) -> None:
        """Drop a site that another worker has taken over."""
        self._horizons.pop(site, None)
        self._changed.discard(site)

    def _digest(self, joined: list[tuple[Window, Samples]]) -> None:
        for statistic in self._statistics:
            own = [(window, samples) for window, samples in joined if statistic.applies(samples.site)]
            digests = self._guarded(statistic.digest, [samples for _, samples in own])
            for (window, _), digest in zip(own, digests, strict=True):
                window.digests[statistic.name] = digest

    def _summarise(self, horizons: list[Horizon]) -> list[SiteEstimate]:
        summaries: dict[str, dict[str, dict[str, Any]]] = {horizon.site.key: {} for horizon in horizons}
        for statistic in self._statistics:
            histories = [history for h in horizons if (history := _history(h, statistic.name))]
            for history, summary in zip(
                histories, self._guarded(statistic.summarise, histories), strict=True
            ):
                if summary is not None:
                    plain = {field.name: getattr(summary, field.name) for field in fields(summary)}
                    summaries[history.site.key][label(statistic)] = plain
        return [self._record(horizon, summaries[horizon.site.key]) for horizon in horizons]

    def _record(self, horizon: Horizon, summaries: dict[str, dict[str, Any]]) -> SiteEstimate:
        windows = list(horizon.windows.values())
        used = [window for window in windows if len(window.instants)]
        seen_us = windows[-1].start_us + self._settings.length_us
        return SiteEstimate(
            site=horizon.site.key,
            fingerprint=fingerprint(horizon.site, self._settings),
            start_us=used[0].start_us if used else seen_us,
            end_us=used[-1].start_us + self._settings.length_us if used else seen_us,
            seen_us=seen_us,
            instants=np.concatenate([instants.NONE, *(window.instants for window in used)]),
            summaries=summaries,
            dead=tuple(sorted({name for window in windows for name in window.dead})),
            held=tuple(sorted({name for window in windows for name in window.held})),
        )

    def _guarded(
        self, step: Callable[[Network, Sequence[_Input]], Sequence[Any]], inputs: list[_Input]
    ) -> list[Any]:
        """Run a statistic's step, so that data on which it fails cost no other site its answer."""
        try:
            return list(step(self._network, inputs)) if inputs else []
        except (ArithmeticError, ValueError, IndexError):
            if len(inputs) == 1:
                log.exception("the data of %s could not be used", inputs[0].site.key)
                return [None]
        half = len(inputs) // 2
        return self._guarded(step, inputs[:half]) + self._guarded(step, inputs[half:])


def _history(horizon: Horizon, name: str) -> History[Any] | None:
    found = {
        start: digest
        for start, window in horizon.windows.items()
        if (digest := window.digests.get(name)) is not None
    }
    return History(horizon.site, tuple(found), tuple(found.values())) if found else None
