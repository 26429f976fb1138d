"""Each case holds one thing that would mislead the wiring checks but for one of their allowances."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.model.network_file import parse_network
from linecal.pipeline.files import run_recordings, window_settings
from tests.support import field
from tests.support.branches import (
    BUS_VT,
    CT,
    LOAD_CT,
    NEAR_CT,
    NEAR_VT,
    VT,
    branch,
    in_phases,
    phases_of,
    ramp,
    reading,
    spell,
    step,
    waves,
)
from tests.support.lookalikes import turn
from tests.support.wiring import multiplied, relabelled, stamped_ahead, wiring_findings

CTS, VTS, FAR_END = [NEAR_CT, CT], [NEAR_VT, VT], [VT, CT]
NO_NAMEPLATE = dict.fromkeys(("r_ohm", "x_ohm", "b_us"))


def cases(table):
    return pytest.mark.parametrize("case", table.values(), ids=table)


def results_of(case, select="all"):
    network, recorded = case
    recordings = recorded if isinstance(recorded, list) else [[recorded]]
    return run_recordings(network, recordings, ["lse"], window_settings(select)).results["lse"]


def kinds(case, select="all"):
    return {finding.kind for finding in results_of(case, select).findings}


def text(case):
    return " ".join(finding.message for finding in results_of(case).findings)


def late(case, channels, seconds):
    return case[0], stamped_ahead(case[1], channels, -seconds)


def first_frames(case):
    return case[0], case[1].take(slice(None, None, 30))


@cases(
    {
        "taps follow a ramp of the load": lambda: branch(
            minutes=10, sway=0.01, seed=4, tap=ramp(1, 1.03), amperes=ramp(500, 600)
        ),
        "rain grows with a light load": lambda: branch(
            minutes=60,
            sway=0,
            seed=4,
            amperes=ramp(100, 200),
            km=400,
            shunt_us=ramp(0, 60),
            stated={"tolerance_percent": 1},
        ),
        "rain sets in at once": lambda: branch(
            minutes=60, amperes=100, sway=0.003, bus=True, seed=2, shunt_us=step(0, 5)
        ),
        "a reactor is switched in rain": lambda: branch(
            amperes=ramp(-200, 300),
            sway=0.03,
            km=300,
            noise=5,
            correlation_s=300,
            bus=True,
            seed=4,
            minutes=60,
            shunt_us=lambda t: step(0, -400j)(t) + waves(12, 12, 1)(t),
        ),
        "a capacitor is switched under a steady load": lambda: branch(
            sway=0.003, noise=5, seed=5, series_ohm=step(0, -15j, 0.63)
        ),
        "reactors leave a current that is mostly noise": lambda: branch(
            minutes=60, amperes=30, sway=0.01, noise=5, sway_hz=0.2, seed=5, shunt_us=-2500j, km=300
        ),
        "a CT's error follows a jump of the load": lambda: reading(
            branch(amperes=step(900, 200), seed=4), NEAR_CT, step(1, 1.006)
        ),
        "a CT's last bit changes on a light load": lambda: reading(
            branch(minutes=60, km=20, bus=True, seed=5, amperes=60), CT, plus=step(0, 0.45, 0.8)
        ),
        "a CT's last bit wanders on a light load": lambda: reading(
            branch(amperes=60, km=3, seed=5, sway=0), NEAR_CT, plus=waves(0, 0.5, 9)
        ),
        "the same, within minutes": lambda: reading(
            branch(seconds=120, amperes=60, km=5), CT, plus=waves(0, 0.6, 3)
        ),
        "errors wander under a steady load": lambda: branch(
            amperes=3000, correlation_s=30, seed=3, sway=0, km=20, noise=5
        ),
        "errors wander by no more than rain does": lambda: branch(
            minutes=60, sway=0.003, km=300, noise=40, sway_hz=0.2, correlation_s=100
        ),
        "a VT's angle is noise": lambda: reading(
            branch(), VT, lambda t: turn(np.random.default_rng(0).uniform(0, 360, len(t)))
        ),
        "errors jump between windows": lambda: branch(
            sway=0.3, km=3, bus=True, seed=5, amperes=1500, noise=40, correlation_s=100
        ),
        "errors wander, but far less than the load": lambda: branch(
            minutes=10, km=300, seed=2, noise=40, correlation_s=300
        ),
        "a bus has a current that is not listed": lambda: reading(
            branch(bus=True, seed=5), LOAD_CT, waves(0.5, 0.03, 1.5)
        ),
        "the line is switched off": lambda: reading(
            reading(branch(seed=2, bus=True), [*CTS, LOAD_CT], step(1, 0, 0.4)), VTS, step(1, 0.02, 0.4)
        ),
        "both currents dip for one window": lambda: reading(
            branch(minutes=10, sway=0.003, noise=0.1, bus=True, seed=4), CTS, spell(1, 0.6, 0.5, 0.55)
        ),
        "a CT fails for one window of three": lambda: reading(
            branch(minutes=3, amperes=1500, km=400, noise=0.01, sway_hz=0.2),
            NEAR_CT,
            spell(1, 0.1, 0.3, 0.35),
        ),
        "a CT falls to a trickle that flickers": lambda: reading(
            branch(minutes=5, km=300, sway_hz=0, seed=4), CT, step(1, 0.01, 0.63), waves(0, 0.5, 131)
        ),
        "the same at a bus with a sum": lambda: reading(
            branch(sway=0.01, bus=True, stated={"tolerance_percent": 1}, seed=2),
            CT,
            step(1, 0.01, 0.17),
            waves(0, 0.5, 17),
        ),
        "a CT drifts with a load that hardly moves": lambda: reading(
            branch(amperes=ramp(1500, 1506), sway=0, noise=0.1, km=3), CT, ramp(1, 1.001)
        ),
    }
)
def test_what_is_no_wiring_fault_gets_no_such_finding(case):
    assert not wiring_findings(results_of(case()))


@cases(
    {
        "X is stated ten times too high": (
            "wrong_ratio",
            VT,
            lambda: reading(branch(minutes=60, seed=5, stated={"x_ohm": 400}), VT, 1.5),
        ),
        "a VT drifts with a load that hardly moves": (
            "reversed_polarity",
            VT,
            lambda: reading(
                branch(amperes=ramp(600, 610), sway=0, noise=0.1, km=20, seed=1), VT, ramp(-1, -1.001)
            ),
        ),
        "a reactor is not declared, under a steady load": (
            "reversed_polarity",
            CT,
            lambda: reading(branch(km=300, shunt_us=-1100j, amperes=150, sway=0, seed=1), CT, -1),
        ),
        "the load is no more than rain could take": (
            "reversed_polarity",
            CT,
            lambda: reading(branch(km=300, shunt_us=-700j, amperes=60, sway=0.01, seed=1), CT, -1),
        ),
        "a fault of the other three would fit too": (
            "wrong_ratio",
            CT,
            lambda: reading(branch(amperes=1500, correlation_s=1, seed=1, shunt_us=-900j, km=300), CT, 2),
        ),
        "the bus's VT is beyond a capacitor": (
            "reversed_polarity",
            BUS_VT,
            lambda: reading(branch(seed=3, bus=True), BUS_VT, -turn(9)),
        ),
        "the line is a kilometre long": (
            "wrong_ratio",
            CT,
            lambda: reading(branch(bus=True, seed=3, km=1, stated={"b_us": 0}), CT, 0.8),
        ),
        "the CT also wanders a little": (
            "wrong_ratio",
            CT,
            lambda: reading(branch(sway=0.3, seed=3, minutes=10), CT, waves(1.5, 0.003, 1.5)),
        ),
        "a tap moves under a steady load": (
            "wrong_ratio",
            CT,
            lambda: reading(
                branch(minutes=60, amperes=100, sway=0, correlation_s=30, bus=True, tap=step(1, 1.002, 0.3)),
                CT,
                2,
            ),
        ),
        "the current surges for some seconds": (
            "reversed_polarity",
            CT,
            lambda: reading(
                branch(
                    seconds=120,
                    sway=0.03,
                    km=300,
                    noise=0.01,
                    correlation_s=300,
                    bus=True,
                    stated=NO_NAMEPLATE,
                    seed=4,
                ),
                CT,
                spell(-1, -2.5, 0.3, 0.35),
            ),
        ),
        "a shift in time fits the step nearly as well": (
            "factor_step",
            NEAR_CT,
            lambda: reading(
                branch(amperes=ramp(-200, 300), sway=0.01, noise=0.1, bus=True, seed=3),
                NEAR_CT,
                step(1, turn(1), 0.8),
            ),
        ),
        "a VT steps under a steady load": (
            "phase_rotation",
            NEAR_CT,
            lambda: reading(
                reading(branch(sway=0, bus=True, seed=5), NEAR_VT, step(1, 1.02)), NEAR_CT, turn(120)
            ),
        ),
        "one of a frame a minute is garbage": (
            "reversed_polarity",
            CT,
            lambda: first_frames(reading(reading(branch(minutes=60), VT, spell(1, 100, 0.5, 0.51)), CT, -1)),
        ),
        "the stated X would drop more than the voltage": (
            "wrong_ratio",
            NEAR_VT,
            lambda: reading(branch(minutes=3, seed=2, amperes=3000, stated={"x_ohm": 400}), NEAR_VT, 1.5),
        ),
        "a VT is wild for a window": (
            "wrong_ratio",
            NEAR_CT,
            lambda: reading(
                reading(branch(minutes=60, km=400, noise=0.01, sway_hz=0), VT, spell(1, 2.5, 0.5, 0.55)),
                NEAR_CT,
                2,
            ),
        ),
        "the late current meets the others in no window": (
            "time_offset",
            "A-B",
            lambda: late(branch(minutes=60, seed=3), [CT], -1),
        ),
        "the reversed voltage is another bus's": (
            "ends_mismatch",
            "A-B",
            lambda: reading(branch(seconds=20, bus=True, seed=3), VT, waves(-1, 0.03, 4)),
        ),
    }
)
def test_a_fault_is_named_rightly_although(case):
    kind, subject, make = case
    assert wiring_findings(results_of(make())) == {(kind, subject)}


@cases(
    {
        "a step of 8° within two minutes": lambda: reading(
            branch(seconds=120, seed=4), FAR_END, step(1, turn(8))
        ),
        "of half a degree, under a restless load": lambda: reading(
            branch(sway=0.3, km=3, correlation_s=30, seed=5), FAR_END, step(1, turn(0.5), 0.3)
        ),
        "beside a VT with another clock": lambda: reading(
            branch(minutes=60, km=400, noise=15, bus=True, seed=3), FAR_END, step(1, turn(2), 0.17)
        ),
    }
)
def test_a_clock_that_steps_is_a_step_at_its_own_end(case):
    found = wiring_findings(results_of(case()))
    assert {kind for kind, _ in found} == {"factor_step"}
    assert {subject for _, subject in found} <= {*FAR_END, "A-B"}


@cases(
    {
        "in rain": lambda: branch(
            amperes=ramp(-200, 300),
            noise=0.1,
            bus=True,
            seed=4,
            minutes=60,
            km=300,
            shunt_us=lambda t: step(0, -100j)(t) + waves(12, 12, 1)(t),
        ),
        "and the load jumps later": lambda: branch(
            amperes=step(400, 900), km=400, seed=2, shunt_us=step(0, -400j, 0.17)
        ),
        "under a restless load": lambda: branch(
            sway=0.3, km=300, seed=3, minutes=60, shunt_us=lambda t: step(12, 12 - 100j, 0.8)(t)
        ),
        "between noisy CTs": lambda: branch(km=3, seed=3, amperes=1500, noise=15, shunt_us=step(0, -900j)),
    }
)
def test_a_reactor_is_found_that_is_switched(case):
    assert "shunt reactor of about" in text(case())


@cases(
    {
        "both currents dip for a moment": lambda: reading(
            branch(km=20, seed=4), CTS, spell(1, 0.6, 0.8, 0.83)
        ),
        "a CT drifts while the load jumps": lambda: reading(
            branch(minutes=60, amperes=step(400, 900, 0.63), sway=0.03, seed=2), CT, ramp(1, 1.01, 0.4, 0.6)
        ),
        "X moves by less than any equipment moves it": lambda: branch(
            minutes=60, noise=5, series_ohm=step(0, 0.3j)
        ),
    }
)
def test_no_frames_are_left_out_for_a_switching_where_only(case):
    network, block = case()
    results = results_of((network, block))
    assert results.frames == len(block)
    assert not any("was switched" in each.message for each in results.findings)


def test_a_correction_that_breaks_a_sound_check_is_not_offered():
    case = branch(minutes=10, amperes=ramp(500, 600), sway_hz=0.2, bus=True, seed=4)
    assert "wrong_ratio" not in kinds(reading(case, CTS, step(1, 0.03, 0.17), waves(0, 2, 131)))


def test_reversed_currents_are_likelier_than_reversed_voltages():
    found = wiring_findings(results_of(reading(branch(minutes=60, amperes=100, sway=0.03, seed=2), CTS, -1)))
    assert found == {("reversed_polarity", name) for name in CTS}


def test_a_vt_whose_angle_swings_is_no_clock_that_is_seconds_off():
    case = reading(branch(minutes=5, sway=0.01, seed=1), VT, lambda t: turn(waves(0, 1, 0.71)(t)))
    assert "time_offset" not in kinds(case, "minute")


@pytest.mark.parametrize("seconds", [1, -1])
def test_a_clock_that_is_off_by_a_whole_window_is_not_given_the_largest_shift_that_fits_in_one(seconds):
    results = results_of(late(branch(seconds=600, sway=0.05, sway_hz=0.03), FAR_END, seconds), "minute")
    (finding,) = (each for each in results.findings if each.kind == "time_offset")
    assert f"time_offset_s = {-seconds} " in finding.message
    assert results.lines[0].x_ohm is None


def test_a_vt_that_is_a_frame_off_is_not_put_down_to_the_other_one_at_its_bus():
    case = branch(sway=0.01, km=300, correlation_s=300, bus=True, seed=4)
    assert ("time_offset", BUS_VT) not in wiring_findings(results_of(late(case, [VT], -1 / 30)))


def test_a_line_that_is_switched_off_and_keeps_an_induced_voltage_has_no_reactor():
    assert "was switched" not in text(reading(reading(branch(), CTS, step(1, 0.01)), VTS, step(1, 0.1)))


@pytest.mark.parametrize(
    ("words", "case"),
    [
        (
            "look at",
            lambda: reading(
                branch(seconds=120, noise=5, seed=1, amperes=15, km=5), CT, plus=waves(0, 0.6, 7)
            ),
        ),
        ("clock may", lambda: reading(reading(branch(), VT, step(1, turn(0.5))), CT, step(1, turn(3)))),
        ("mix-up", lambda: reading(branch(bus=True), CT, 30)),
        ("peak values", lambda: reading(branch(), VTS, 2)),
    ],
)
def test_a_finding_suggests_no_cause_that_the_data_do_not_point_to(words, case):
    message = text(case())
    assert message
    assert words not in message


@cases(
    {
        "X seems low through the VTs' angles": lambda: reading(
            reading(branch(km=60, amperes=300), VT, turn(0.4)), [VT, NEAR_CT], 1.02
        ),
        "X and B are both low, as with a wrong length": lambda: reading(
            branch(stated={"x_ohm": 66, "b_us": 810}), [VT, NEAR_CT], 1.02
        ),
    }
)
def test_no_capacitor_is_assumed_where(case):
    assert results_of(case()).lines[0].b_us.determined


@pytest.mark.parametrize(
    ("drawn_us", "stated"),
    [(-336j, {"near_mvar": 15, "far_mvar": 40, "b_us": 1440}), (0, {"far_mvar": 80, "b_us": 900})],
    ids=["two states fit about as well", "no state fits"],
)
def test_a_reactors_state_that_the_nameplate_leaves_open_gives_no_wrong_b(drawn_us, stated):
    b = results_of(branch(km=300, shunt_us=drawn_us, stated=stated)).lines[0].b_us
    assert not (b and b.determined)


EXACT_VTS = {"ratio_percent": 0.1, "angle_deg": 0.1}


@cases(
    {
        "a phase is a little beyond its class": lambda: reading(in_phases(branch(km=20)), VT + "A", 1.0135),
        "a phase of an exact VT is under 1% off": lambda: reading(
            in_phases(branch(km=20), vt=EXACT_VTS), VT + "A", 1.008
        ),
        "a light load lies on two phases alike": lambda: reading(
            in_phases(branch(amperes=15, km=1)), [CT + "B", NEAR_CT + "B"], turn(120)
        ),
        "a light load leaves one phase with none": lambda: reading(
            in_phases(branch(amperes=30, km=1)), CT + "B", 0.01
        ),
    }
)
def test_no_phase_is_blamed_where(case):
    assert not kinds(case()) & {"phase_error", "not_three_phase", "dead_channel"}


def test_a_set_that_is_off_as_a_whole_is_not_put_down_to_its_highest_phase():
    uneven = reading(in_phases(branch(bus=True)), VT + "A", 1.009)
    assert wiring_findings(results_of(reading(uneven, phases_of(VT), 1.5))) == {
        ("wrong_ratio", name) for name in phases_of(VT)
    }
    found = wiring_findings(results_of(reading(uneven, phases_of(VT), step(1, 1.003))))
    assert found == {("factor_step", name) for name in phases_of(VT)}


@pytest.mark.parametrize("swapped", [True, False], ids=["A and B swapped", "A and B reversed"])
def test_which_two_phases_are_at_fault_is_told_on_weak_evidence(swapped):
    network, block = in_phases(branch(amperes=1500, sway=0, km=1, noise=5, stated=NO_NAMEPLATE))
    pair = phases_of(NEAR_VT)[:2]
    block = relabelled(block, pair, (1, 0)) if swapped else multiplied(block, pair, -1)
    kind = "swapped_phases" if swapped else "reversed_polarity"
    assert wiring_findings(results_of((network, block))) == {(kind, name) for name in pair}


def test_a_long_line_that_is_open_at_one_end_carries_no_load_though_it_has_losses():
    case = reading(branch(km=400, amperes=0, shunt_us=120), CT, 0)
    assert kinds(case) == {"line_open"}


def test_a_feeder_that_is_off_is_no_dead_channel_though_the_cts_at_its_bus_differ():
    network, block = reading(branch(bus=True, amperes=1500), LOAD_CT, 1.015)
    document = network.to_document()
    document["injection"].append({"bus": "B", "i": "B/I_OFF"})
    values = np.column_stack([block.values, np.zeros(len(block))])
    block = replace(block, channels=(*block.channels, "B/I_OFF"), values=values)
    assert "dead_channel" not in kinds((parse_network(document), block))


def real(case, frames, nameplate=False):
    document = field.network(case).to_document()
    document["line"][0] |= field.register(case) if nameplate else {}
    return parse_network(document), [block.take(frames) for (block,) in field.recordings(case)]


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(
    ("case", "frames", "factor", "kind"),
    [
        ("line-h-2022", slice(240), -1, "reversed_polarity"),
        ("line-c-2022", slice(900, 2700), step(1, 1.02, 0.8), "factor_step"),
    ],
    ids=["its reactors are not declared", "a step could be a shunt"],
)
def test_a_fault_planted_in_a_real_ct_is_named(case, frames, factor, kind):
    network, (north, south) = real(case, frames, kind != "factor_step")
    _, north = reading((network, north), network.lines[0].from_end.i, factor)
    assert {each for each, _ in wiring_findings(results_of((network, [[north], [south]])))} == {kind}


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(
    ("frames", "nameplate"), [(slice(600, 1800), True), (slice(1500, 1560), False)], ids=["twenty", "one"]
)
def test_seconds_of_a_real_partial_current_get_no_setting(frames, nameplate):
    network, ends = real("line-j-2024", frames, nameplate)
    assert " = " not in text((network, [[end] for end in ends]))
