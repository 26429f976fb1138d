"""Wiring faults in words, each with the setting that corrects it."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from linecal.estimators.wiring.changes import PlacedLag, PlacedStep
from linecal.estimators.wiring.mix_ups import nearest
from linecal.estimators.wiring.phases import PATTERNS
from linecal.estimators.wiring.search import PEAK, Fault
from linecal.estimators.wiring.switching import Switching
from linecal.model.arrays import Floats
from linecal.model.instruments import Signal
from linecal.model.network import Network
from linecal.model.results import Finding
from linecal.model.sites import Site
from linecal.model.time import to_iso

_SYMPTOMS = {
    "reversed_polarity": "is reversed",
    "phase_rotation": "is turned by 120°, as when the phases are labelled one place round",
    "line_to_line": "is √3 too large, as a line-to-line voltage is",
}


def kinds_of(fault: Fault) -> list[str]:
    turn = abs(fault.turn_deg)
    if fault.free_ratio or fault.scale == PEAK:
        return ["wrong_ratio", "reversed_polarity"] if turn else ["wrong_ratio"]
    if fault.scale != 1:
        return ["line_to_line", *{0: [], 30: [], 90: ["phase_rotation"]}.get(turn, ["reversed_polarity"])]
    return {180: ["reversed_polarity"], 120: ["phase_rotation"]}.get(
        turn, ["phase_rotation", "reversed_polarity"]
    )


def _setting(network: Network, channel: str, scale: float, turn_deg: float) -> str:
    """The keys to write, with any that the file already has taken into account."""
    old = network.channel(channel)
    if abs(turn_deg) in (60, 150, 180):
        scale, turn_deg = -scale, turn_deg - math.copysign(180, turn_deg)
    keys = [f"scale = {old.scale * scale:.5g}"] * (scale != 1)
    keys += [f"rotate_deg = {(old.rotate_deg + turn_deg + 180) % 360 - 180:g}"] * (turn_deg != 0)
    return " and ".join(keys)


def _tables(channels: list[str] | tuple[str, ...]) -> str:
    shown = ", ".join(f'[channel."{name}"]' for name in channels[:6])
    return shown + (f" and {len(channels) - 6} more" if len(channels) > 6 else "")


def _relisted(signal: Signal, swapped: bool, turn_deg: int) -> str:
    order = [signal.channels[k] for k in ((0, 2, 1) if swapped else (0, 1, 2))]
    places = {120: 2, -120: 1}.get(turn_deg, 0)
    return f"{signal.kind} = [" + ", ".join(f'"{name}"' for name in order[places:] + order[:places]) + "]"


def _symptom(kind: str, scale: float) -> str:
    return _SYMPTOMS.get(kind, f"reads {1 / scale:.4g} times what it should")


def _remedy(network: Network, fault: Fault, signals: tuple[str, ...]) -> str:
    own = [network.signals[name] for name in signals]
    channels = [name for signal in own for name in signal.channels]
    remedy = f"set {_setting(network, channels[0], fault.scale, fault.turn_deg)} under {_tables(channels)}"
    if fault.scale == 1 and abs(fault.turn_deg) == 120 and len(own) <= 2 and all(s.three_phase for s in own):
        remedy += ", or better, list the phases as " + " and ".join(
            _relisted(s, False, fault.turn_deg) for s in own
        )
    return remedy


def placed_fault(network: Network, fault: Fault, signal: Signal, sizes: Floats | None) -> Iterator[Finding]:
    """One finding for each of the signal's channels, or for the one phase whose size is off."""
    if fault.free_ratio and not fault.turn_deg and (odd := _odd_phase(fault.scale, sizes)):
        channel = signal.channels[odd[0]]
        remedy = f"set {_setting(network, channel, odd[1], 0)} under {_tables([channel])}"
        message = f"{channel} {_symptom('wrong_ratio', odd[1])}. Check its ratio, or {remedy}."
        yield Finding(kind="wrong_ratio", subject=channel, message=message)
        return
    for kind in kinds_of(fault):
        for channel in signal.channels:
            message = f"{channel} {_symptom(kind, fault.scale)}. Correct it at the source, or "
            message += f"{_remedy(network, fault, (signal.id,))}."
            if kind == "wrong_ratio":
                message += _likely_cause(network, fault)
            yield Finding(kind=kind, subject=channel, message=message)


def _likely_cause(network: Network, fault: Fault) -> str:
    kind = network.signals[fault.signals[0]].kind
    if len(fault.signals) > 1:
        peak = " Both the voltages and the currents may be peak values, where rms values belong."
        return peak * (abs(fault.scale / PEAK - 1) < 0.1) + " A wrong kv on the bus looks the same."
    mix_up, miss = nearest(fault.scale, kind)
    if miss < 1e-9:
        return f" That is the usual mix-up of {mix_up.name}, as {mix_up.example}."
    near = f" The nearest usual mix-up is {mix_up.name}, as {mix_up.example}, but it is {miss:.0%} away."
    return (
        near * (miss < 0.2) + " The scale is good to about 2%: take the exact one from the instrument's taps."
    )


def _odd_phase(scale: float, sizes: Floats | None) -> tuple[int, float] | None:
    if sizes is None or len(sizes) != 3 or not (sizes > 0).all():
        return None
    phase = int(np.abs(np.log(sizes / np.median(sizes))).argmax())
    own = float(np.delete(sizes, phase).mean() / sizes[phase])
    return (phase, own) if abs(math.log((2 + 1 / own) / 3 * scale)) < abs(math.log(scale)) / 3 else None


def unplaced_fault(network: Network, fault: Fault, subject: str) -> Iterator[Finding]:
    ways = "; or ".join(_remedy(network, each, each.signals) for each in (fault, *fault.rivals[:2]))
    for kind in kinds_of(fault):
        message = (
            f"An instrument of {subject} {_symptom(kind, fault.scale)}, and the data cannot tell which. "
            f"Check them, then either {ways}. The first is assumed."
        )
        if kind == "wrong_ratio":
            message += _likely_cause(network, fault)
            message += " A nameplate, or a measured neighbour, would settle it."
        yield Finding(kind=kind, subject=subject, message=message)


def phase_pattern(network: Network, signal: Signal, code: int, turn_deg: int) -> Iterator[Finding]:
    """`turn_deg` is the turn that the whole signal still needed after the worker's guess."""
    swapped, flipped = PATTERNS[code]
    if flipped is not None:
        for phase, channel in enumerate(signal.channels):
            if (phase == flipped) != (turn_deg == 180):
                remedy = f"set {_setting(network, channel, 1, 180)} under {_tables([channel])}"
                message = (
                    f"{channel} is reversed against the other phases. Correct it at the source, or {remedy}."
                )
                yield Finding(kind="reversed_polarity", subject=channel, message=message)
    if swapped:
        pair = [signal.channels[k] for k in {120: (0, 1), -120: (0, 2)}.get(turn_deg, (1, 2))]
        message = (
            f"{pair[0]} and {pair[1]} are swapped: the set turns backwards. Correct it at the source, or "
            f"list the phases as {_relisted(signal, True, turn_deg)}."
        )
        for channel in pair:
            yield Finding(kind="swapped_phases", subject=channel, message=message)


def step(network: Network, placed: PlacedStep, sizes: Floats | None) -> Iterator[Finding]:
    signals = [network.signals[name] for name in placed.signals]
    change = f"{(abs(placed.ratio) - 1) * 100:+.2f}% and {math.degrees(cmath.phase(placed.ratio)):+.2f}°"
    when = f"between {to_iso(placed.step.before_us)} and {to_iso(placed.step.after_us)}"
    since = to_iso(placed.step.after_us)
    setting = (
        f"scale = {1 / abs(placed.ratio):.5g} and rotate_deg = {-math.degrees(cmath.phase(placed.ratio)):.2f}"
    )
    advice = (
        "Inspect the instrument: a CVT that steps may be failing. The factor given is the one after the "
        f"step; a further {setting} would bring the reading back to what it was."
    )
    if placed.like_a_clock:
        advice = (
            "The voltage and the current of that end turned by the same angle, so its PMU's clock may have "
            f"stepped, by {abs(cmath.phase(placed.ratio)) / math.tau / network.frequency_hz * 1e6:.0f} µs: "
            f"check its time source first. {advice}"
        )
    if len(signals) > 1:
        names = " or ".join(signal.channels[0] for signal in signals)
        message = f"{names} changed {when}: the first by {change}, if it is that one. {advice}"
        yield Finding(kind="factor_step", subject=placed.site.id, message=message, since=since)
        return
    odd = _odd_phase(1 / abs(placed.ratio), sizes) if abs(abs(placed.ratio) - 1) > 0.01 else None
    for channel in [signals[0].channels[odd[0]]] if odd else signals[0].channels:
        of = "The positive sequence of the set that holds " if signals[0].three_phase else ""
        yield Finding(
            kind="factor_step",
            subject=channel,
            message=f"{of}{channel} changed by {change} {when}. {advice}",
            since=since,
        )


def reactor(network: Network, site: Site, found: Switching, certain: bool | None) -> Finding:
    """`certain` is None for a method that uses the frames of all states."""
    mvar = found.size * network.bus[site.signals[0].bus].kv ** 2 / 1e6
    times = f" {found.count} times, last" * (found.count > 1)
    message = (
        f"A shunt reactor of about {mvar:.0f} Mvar inside the CTs of {site.id} was switched{times} between "
        f"{to_iso(found.before_us)} and {to_iso(found.after_us)}. "
    )
    if certain is None:
        message += "Declare it as reactor_mvar. If nothing was switched then, inspect the CTs."
    elif not certain:
        message += (
            "It is not clear which state the network file describes, so the line's values are not "
            "determined. Mend any wiring fault, and check reactor_mvar at both ends. If nothing was "
            "switched then, inspect the CTs."
        )
    else:
        message += (
            "Only the frames with it out of service are used. If it is mostly in, declare it as reactor_mvar."
        )
    return Finding(kind="shunt_mismatch", subject=site.id, message=message, since=to_iso(found.after_us))


def lag(network: Network, placed: PlacedLag, mended: bool) -> Iterator[Finding]:
    channels = [name for signal in placed.signals for name in network.signals[signal].channels]
    how = f"{abs(placed.offset_s):.4g} s {'ahead of' if placed.offset_s > 0 else 'behind'}"
    after = ""
    if not mended:
        how = f"about {how}"
        after = " Until then the ends share no instant in a window, and nothing is estimated."

    def remedy(names: list[str], sign: int = 1) -> str:
        offset_s = round(network.channel(names[0]).time_offset_s + sign * placed.offset_s, 6) + 0.0
        return f"set time_offset_s = {offset_s:.6g} under {_tables(names)}"

    if placed.rival:
        others = list(network.signals[placed.rival].channels)
        message = (
            f"The stamps of {channels[0]} run {how} those of {others[0]}, and the data cannot tell which "
            f"are right. Check both, then either {remedy(channels)}; or {remedy(others, -1)}. "
            "The first is assumed."
        )
        yield Finding(kind="time_offset", subject=placed.site.id, message=message)
        return
    if not placed.certain:
        message = (
            f"The stamps at the to end of {placed.site.id} run {how} the from end's. Check both clocks; "
            f"if the from end's is right, {remedy(channels)}.{after}"
        )
        yield Finding(kind="time_offset", subject=placed.site.id, message=message)
        return
    for channel in channels:
        message = (
            f"The stamps of {channel} run {how} the rest. Check its clock, or {remedy([channel])}.{after}"
        )
        yield Finding(kind="time_offset", subject=channel, message=message)
