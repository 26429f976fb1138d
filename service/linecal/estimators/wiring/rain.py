"""Corona: in rain a line loses a current in phase with its voltage, which changes by the minute."""

from linecal.estimators.assumptions import LOSS_OVER_CHARGING, MOST_LOSS_OVER_CHARGING
from linecal.estimators.wiring.spans import Means
from linecal.model.network import Branch

MOST_OVER_USUAL = MOST_LOSS_OVER_CHARGING / LOSS_OVER_CHARGING
_WEATHER_US = 600e6
_LONG_LINE_US = 1000.0  # stands in where there is no nameplate


def usual_loss_s(branch: Branch | None) -> float:
    """One sigma of the conductance."""
    return (
        LOSS_OVER_CHARGING
        * 1e-6
        * abs(_LONG_LINE_US if branch is None or branch.b_us is None else branch.b_us)
    )


def weather_changes(means: Means) -> bool:
    """Whether the spans cover enough time for that."""
    return bool(means.last_us[-1] - means.first_us[0] > _WEATHER_US)
