"""The papers' methods on a line's odd frames. Each case fails without what allows for its cause."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import field, phases
from tests.support.lone_lines import USUAL_NOISE, V_TO, continuous, minutes, real, rms, simulated
from tests.support.per_line import estimate

NOISE = np.array(USUAL_NOISE)
QUARTER_HOUR, SHORT = minutes(16), continuous(20)
LINE = [(0, phases.WANG_LINE)]


def worst(sigmas_off):
    return np.nanmax(sigmas_off, initial=0)


def wandering():
    return simulated(SHORT, swing=0.01, swing_s=5).noisy(NOISE, 3).noisy(NOISE / 2, seed=2)


HONEST = {
    "CTs that are nearly as noisy as the load varies": (
        "lse",
        lambda: simulated(continuous(50), swing=0.004, swing_s=0.3).noisy([1e-6, 4e-3] * 2),
        2,
    ),
    "one second between references": (
        "lse",
        lambda: simulated(continuous(1), swing=0, limit=0).noisy(4 * NOISE, 5),
        3,
    ),
    "an idle line between references": (
        "lse",
        lambda: simulated(continuous(50), 4, 3, swing=0, line=(4, 44, 1), limit=0).plus([0, 6, 0, 6]),
        3,
    ),
    "a reversed reference under a steady load": (
        "lse",
        lambda: simulated(QUARTER_HOUR, 2, swing=0, limit=0).noisy().times(-1, V_TO),
        3,
    ),
    "noise known from four seconds": (
        "lse",
        lambda: simulated(continuous(4), 200, swing=0.003, swing_s=2).noisy([2e-5, 5e-4] * 2, 1),
        3.5,
    ),
    "errors that wander in less time than a conductor heats": ("kalman", wandering, 2.5),
    "errors that wander for seconds": ("wls", wandering, 2.5),
    "both CTs turned until R is negative": (
        "iterative",
        lambda: simulated(QUARTER_HOUR, 2).noisy().times(np.exp(-0.17j), slice(1, None, 2)),
        3,
    ),
}


@pytest.mark.parametrize("case", HONEST)
def test_what_is_not_doubted_is_within_its_sigmas(case):
    method, lines, most = HONEST[case]
    assert worst(lines().sigmas_off(method)) < most


def stepped(seconds, frames, **load):
    return simulated(seconds, **load).noisy().times(1.003, V_TO, slice(-frames, None))


def in_magnitude(lines):
    return lines.times(1 + np.random.default_rng(0).normal(0, 1e-3, lines.values.shape))


SHARP = {
    "a leap of the load that one partition alone sees": (
        "lse",
        lambda: simulated(continuous(8), 4, 600 + 200 * (np.arange(240) > 232), swing=0).noisy(),
        0.5,
    ),
    "an odd last window": ("kalman", lambda: stepped(QUARTER_HOUR, 30), 0.2),
    "five odd seconds": ("kalman", lambda: stepped(SHORT, 150, swing=0.02, swing_s=5), 0.2),
    "two odd windows five minutes apart": (
        "kalman",
        lambda: stepped(QUARTER_HOUR + QUARTER_HOUR // 60 * 240, 60),
        0.2,
    ),
    "a load that drifts without steps": ("wls", lambda: in_magnitude(simulated(QUARTER_HOUR, 6)), 0.25),
}


@pytest.mark.parametrize("case", SHARP)
def test_x_stays_sharp(case):
    method, lines, most_ohm = SHARP[case]
    errors, sigmas = (each[:, 1] for each in lines().scored(lines().solve(method)))
    assert (np.abs(errors) < 4 * sigmas).all()
    assert np.median(sigmas) < most_ohm


BLAMELESS = {
    "one noisy CT under a steady load": lambda: simulated(SHORT, swing=0).noisy([5e-5, 2e-3, 5e-5, 1e-4]),
    "a few independent errors": lambda: simulated(continuous(4), 200, swing=0).noisy([2e-5, 5e-4] * 2, 1),
    "errors that wander between references": lambda: simulated(
        continuous(6), 200, swing=0.02, swing_s=2, limit=0
    ).noisy(4 * NOISE, 1),
}


@pytest.mark.parametrize("case", BLAMELESS)
def test_noise_puts_no_instrument_outside_its_class(case):
    assert not BLAMELESS[case]().solve("kalman").findings


def test_noise_is_not_taken_for_heating():
    lines = in_magnitude(simulated(QUARTER_HOUR, 48))
    errors, sigmas = lines.scored(lines.solve("lse"))
    assert rms(sigmas[:, 0]) < 1.6
    assert rms(errors / sigmas) < 2


def test_a_real_dip_in_frequency_does_not_fix_the_cts_common_angle(data):
    assert rms(real("line-e-2022", 3).sigmas_off("iterative")) < 2.25


def test_rounding_is_no_second_load():
    lines = simulated(SHORT, 1, swing=0).times(np.exp(1j * SHORT)[:, None, None])
    rounded = replace(lines, values=lines.values.astype(np.complex64).astype(complex))
    assert [each.kind for each in rounded.solve("double").findings] == ["method_needs"]


def test_factors_that_a_steady_unbalance_has_misled_do_not_bend_the_zero_sequence():
    network, truth = phases.tree_network(LINE, "VI"), phases.WANG_LINE.parameters()
    true = phases.tree_phasors(LINE, 300, steady=0.04, varying=0.002)
    (line,) = phases.solve(network, phases.noisy(network, true, 1e-5)[0], "kalman").lines
    assert max(abs(phases.sigmas_off(line, truth, name)) for name in phases.MAIN + phases.ZERO) < 3.5


def with_vts(near, far):
    lines = [(0, phases.WANG_LINE.transposed())]
    network = phases.tree_network(lines, "")
    measured = phases.noisy(network, phases.tree_phasors(lines, 300), limits=(0.01, 0.01))[0]
    measured.values[:, 0:3] *= near
    measured.values[:, 6:9] *= far
    return phases.solve(network, measured, "iterative").lines[0], lines[0][1].parameters()


def test_vts_whose_phases_stray_together_widen_the_scale():
    assert abs(phases.sigmas_off(*with_vts(1.022, 1.007), "x_ohm")) < 2.5


def test_vts_that_differ_within_their_class_widen_nothing():
    (alike, _), (apart, truth) = with_vts(1, 1), with_vts(1.002, 0.998)
    assert apart.x_ohm.sigma < 1.02 * alike.x_ohm.sigma
    assert abs(phases.sigmas_off(apart, truth, "x_ohm")) < 3


def test_crosstalk_in_very_quiet_data_leaves_the_zero_sequence_determined():
    network = phases.tree_network(LINE, "VI")
    measured = phases.noisy(network, phases.tree_phasors(LINE, 300), 1e-5)[0]
    measured.values[:, 9:12] += 1e-2 * measured.values[:, [10, 11, 9]] * [1, -1, 0]
    (line,) = phases.solve(network, measured, "iterative").lines
    assert line.r0_ohm.determined
    assert abs(phases.sigmas_off(line, phases.WANG_LINE.parameters(), "r0_ohm")) < 3


def test_the_misfit_of_a_real_line_is_in_the_sigmas_of_its_zero_sequence(data):
    """They still fall short: the two parts disagree by 3σ rms, and without it by 6."""
    network, recordings = field.network("line-c-2022"), field.recordings("line-c-2022")
    one, other = (
        estimate(network, [[end.take(part)] for (end,) in recordings], "all", ["iterative"])[
            "iterative"
        ].lines[0]
        for part in (slice(1200), slice(1200, 2400))
    )
    pairs = [(getattr(one, name), getattr(other, name)) for name in phases.ZERO]
    assert rms([(a.value - b.value) / np.hypot(a.sigma, b.sigma) for a, b in pairs]) < 4
