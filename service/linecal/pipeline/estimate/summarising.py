"""From some sites' windows to their summaries and their wiring surveys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from linecal.estimators.interface import History, Statistic
from linecal.estimators.reduce.frames import OfBlocks
from linecal.estimators.wiring.survey import Survey
from linecal.estimators.wiring.surveyor import Seen, surveys_of
from linecal.model.sites import Site
from linecal.model.windowing import WindowSettings
from linecal.pipeline.estimate.digesting import Digester, Statistics
from linecal.pipeline.estimate.guard import Guard
from linecal.pipeline.horizon import Horizon, Window

Summaries = dict[str, Any]
"""By the statistic's label."""


def label(statistic: Statistic[Any, Any]) -> str:
    return f"{statistic.name}@{statistic.version}"


class Span:
    """Some of a site's windows, in order of time."""

    __slots__ = ("blocks", "site", "windows")

    def __init__(self, site: Site, windows: list[Window]) -> None:
        self.site, self.windows = site, windows
        reduced = [each for each in windows if each.blocks]
        starts_us, digests = [each.start_us for each in reduced], [each.blocks for each in reduced]
        self.blocks = History(site, tuple(starts_us), tuple(digests)) if reduced else None

    def history(self, statistic: Statistic[Any, Any]) -> History[Any] | None:
        if not statistic.applies(self.site):
            return None
        if isinstance(statistic, OfBlocks):
            return self.blocks
        name = statistic.name
        found = {
            each.start_us: digest
            for each in self.windows
            if each.digests and (digest := each.digests.get(name)) is not None
        }
        return History(self.site, tuple(found), tuple(found.values())) if found else None


@dataclass
class Summed:
    windows: list[Window]
    """Those behind the summaries."""
    summaries: Summaries
    survey: Survey | None
    unmended: Summaries | None = None
    """After a step. The propagation worker may find that it was switching, and go back to these."""


class Summariser:
    def __init__(
        self, guard: Guard, digester: Digester, statistics: Statistics, settings: WindowSettings
    ) -> None:
        self._guard, self._digester, self._statistics, self._settings = guard, digester, statistics, settings

    def whole(self, horizons: Sequence[Horizon], spans: Sequence[Span]) -> list[Summed]:
        found = []
        parts = self.surveys(horizons, spans), self.summaries(spans, self._statistics)
        for horizon, span, survey, summaries in zip(horizons, spans, *parts, strict=True):
            summed = Summed(span.windows, summaries, survey)
            if survey and survey.needs_mending:
                summed = self._mended(horizon, survey, summaries)
                if survey.steps:
                    summed.unmended = self._mended(
                        horizon, replace(survey, steps=(), lag=None), summaries
                    ).summaries
            found.append(summed)
        return found

    def surveys(self, horizons: Sequence[Horizon], spans: Sequence[Span]) -> list[Survey | None]:
        seen = [
            Seen(
                span.site,
                [each.glance for each in span.windows if each.glance],
                partial(self._digester.recent, horizon),
                self._settings.length_s,
            )
            for horizon, span in zip(horizons, spans, strict=True)
        ]
        return self._guard(surveys_of, seen)

    def summaries(self, spans: Sequence[Span], statistics: Statistics) -> list[Summaries]:
        summaries: list[Summaries] = [{} for _ in spans]
        for statistic in statistics:
            name = label(statistic)
            own = {k: history for k, span in enumerate(spans) if (history := span.history(statistic))}
            for k, summary in zip(own, self._guard(statistic.summarise, list(own.values())), strict=True):
                if summary is not None:
                    summaries[k][name] = summary
        return summaries

    def _mended(self, horizon: Horizon, survey: Survey, plain: Summaries) -> Summed:
        """The windows and summaries as the survey mends them. Windows whose frames are gone are dropped."""
        length_us, summaries = self._settings.length_us, dict(plain)
        windows = list(horizon.windows.values())
        for reads_states in sorted({each.reads_states for each in self._statistics}):
            statistics = [each for each in self._statistics if each.reads_states == reads_states]
            own = replace(survey, switchings=()) if reads_states else survey
            windows = [each for each in horizon.windows.values() if not own.touches(each.start_us, length_us)]
            if len(windows) == len(horizon.windows):
                continue
            frames = own.mended(partial(self._digester.recent, horizon), length_us)
            windows += self._digester.mended(frames, statistics)
            windows.sort(key=lambda window: window.start_us)
            for statistic in statistics:
                summaries.pop(label(statistic), None)
            summaries |= self.summaries([Span(horizon.site, windows)], statistics)[0]
        return Summed(windows, summaries, survey)
