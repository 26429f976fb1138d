"""What a site's worker tells the network-wide search, and how it mends the site's frames."""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, fields, replace
from typing import Any, Self

import numpy as np

from linecal.estimators.samples import Samples
from linecal.estimators.wiring.lags import Lag, shifted
from linecal.estimators.wiring.moments import Strays
from linecal.estimators.wiring.steps import Step
from linecal.estimators.wiring.switching import Cause, Switching
from linecal.model.arrays import Complexes

VERSION = 2
_NO_STRAYS = Strays()
_WORTH_SPLITTING_US = 5_000_000  # a shorter window in which a branch is switched is dropped whole


@dataclass(frozen=True, eq=False)
class Survey:
    blocks: int = 0
    """How many spans `root` rests on (the name is stored). 0 if a line is out, or a bus has no sum."""
    root: Complexes | None = None
    strays: Strays = _NO_STRAYS
    typical: Complexes | None = None
    """NaN where a VT has no data."""
    swing_rad: float = 0.0
    """These four as `moments` gives them."""
    phases: Complexes | None = None
    patterns: tuple[int, ...] = ()
    conditions: tuple[int, ...] = ()
    """These three as most of the newest windows' glances have them."""
    since_us: int | None = None
    """When the conditions began, if within the horizon."""
    steps: tuple[Step, ...] = ()
    lag: Lag | None = None
    switchings: tuple[Switching, ...] = ()

    def to_plain(self) -> dict[str, Any]:
        """Without what is as by default, which on most sites is most."""
        plain = vars(self) | {
            "steps": tuple(map(astuple, self.steps)),
            "lag": self.lag and astuple(self.lag),
            "switchings": tuple(map(astuple, self.switchings)),
        }
        arrays = {
            name: each.astype(np.complex64) for name, each in plain.items() if isinstance(each, np.ndarray)
        }
        rest = {name: each for name, each in plain.items() if name not in arrays and each != _DEFAULTS[name]}
        return {"version": VERSION, **arrays, **rest}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self | None:
        if plain.get("version") == 1:
            switchings = (plain["switching"],) if plain.get("switching") else ()
            plain = {**plain, "blocks": plain["rows"], "switchings": switchings}
        elif plain.get("version") != VERSION:
            return None
        own = {name: each for name, each in plain.items() if name in _DEFAULTS}
        own |= {
            name: each.astype(np.complex128) for name, each in own.items() if isinstance(each, np.ndarray)
        }
        own["steps"] = tuple(Step(*step) for step in own.get("steps", ()))
        own["strays"] = Strays(*own.get("strays", ()))
        own["lag"] = Lag(*own["lag"]) if own.get("lag") else None
        own["switchings"] = tuple(Switching(*each) for each in own.get("switchings", ()))
        return cls(**own)

    @property
    def needs_mending(self) -> bool:
        return bool(self.steps or self.lag or self.switchings)

    def switched(self, cause: Cause) -> Switching | None:
        return next((each for each in self.switchings if each.cause == cause), None)

    def touches(self, start_us: int, length_us: int) -> bool:
        """Whether `mended` changes or drops the window that starts then."""
        if any(each.leaves_out(start_us, start_us + length_us - 1) for each in self.switchings):
            return True
        return self.lag is not None or any(start_us < step.after_us for step in self.steps)

    def mended(self, recent: Callable[[], list[Samples]], length_us: int) -> list[Samples]:
        """The windows that need it: in one state, on one clock, and as the instruments now read."""
        if not (self.steps or self.lag or length_us > _WORTH_SPLITTING_US):
            return []
        windows = in_one_state(recent(), self.switchings)
        if self.lag is not None and windows:
            windows = shifted(windows, self.lag)
        return [self._rescaled(window) for window in windows if self.touches(window.start_us, length_us)]

    def _rescaled(self, samples: Samples) -> Samples:
        values, columns = samples.values.copy(), samples.site.columns
        for step in self.steps:
            own = columns[step.candidates[0]]
            values[samples.time_us <= step.before_us, own] *= step.ratio
            values[(step.before_us < samples.time_us) & (samples.time_us < step.after_us), own] = np.nan
        return replace(samples, values=values)


_DEFAULTS = {field.name: field.default for field in fields(Survey)}


def in_one_state(windows: list[Samples], switchings: tuple[Switching, ...]) -> list[Samples]:
    for switching in switchings:
        windows = [
            replace(
                window,
                time_us=window.time_us[used],
                values=window.values[used],
                zero=window.zero[used],
                frequency_hz=window.frequency_hz[used],
            )
            for window in windows
            if (used := ~switching.leaves_out(window.time_us, window.time_us)).any()
        ]
    return windows
