"""The wording of the joint estimator's findings."""

import math
from collections.abc import Sequence

from linecal.estimators.memory.health import Moved
from linecal.model.network import Network
from linecal.model.results import Finding
from linecal.model.time import to_iso

_INSTRUMENT = {"v": "VT", "i": "CT"}
_LARGEST_CAPACITOR_OHM = 150
_NAMES = {"r_ohm": ("R", "Ω"), "x_ohm": ("X", "Ω"), "b_us": ("B", "µS")}


def _when(share: float) -> str:
    return "throughout" if share >= 1 else f"in {max(share, 0.01):.0%} of the frames"


def _error(ratio: float, angle_rad: float) -> str:
    return f"{math.expm1(ratio):+.2%} and {math.degrees(angle_rad):+.2f}°"


def line_open(line: str, share: float) -> Finding:
    outcome = "so it has no estimate" if share >= 1 else "which were left out"
    message = (
        f"The line was open or dead at one end or both {_when(share)}, {outcome}. "
        "If it was in service, check its current channels and their units."
    )
    return Finding(kind="line_open", subject=line, message=message)


def line_unusable(line: str, cause: str) -> Finding:
    message = (
        f"The line was left out, because {cause}. Check that its channels belong to it, and their "
        "ratios, polarity and phase order, and the buses' kv."
    )
    return Finding(kind="out_of_class", subject=line, message=message)


def sum_fails(bus: str, missing_a: float, share: float) -> Finding:
    message = (
        f"The listed currents miss a zero sum by about {missing_a:.3g} A {_when(share)}, so the sum was not "
        "used there. List the missing current as an [[injection]], or set complete = false; if none is "
        "missing, check the bus's CTs."
    )
    return Finding(kind="kcl_mismatch", subject=bus, message=message)


def voltage_apart(signal: str, bus: str) -> Finding:
    message = (
        f"The network contradicts that this VT sees the same voltage as the others at bus {bus}, so it was "
        "not compared with them. Check whether the bus is split, or a series capacitor lies between them; "
        "if so, give this end a bus of its own."
    )
    return Finding(kind="not_one_node", subject=signal, message=message)


def not_one_node(
    subject: str, bus: str, one: str, other: str, angle_rad: float, feed_s: float, since_us: int
) -> Finding:
    ohms = abs(angle_rad) / feed_s if feed_s else math.inf
    size = f" of about {ohms:.0f} Ω" if ohms < _LARGEST_CAPACITOR_OHM else ""
    message = (
        f"The VTs {one} and {other} at bus {bus} are {abs(math.degrees(angle_rad)):.1f}° apart, so they "
        f"were not compared. A series capacitor{size} between them would explain it, and so would a split "
        "bus; if so, give that end a bus of its own. If nothing lies between them, check both VTs and their "
        "clocks."
    )
    return Finding(kind="not_one_node", subject=subject, message=message, since=to_iso(since_us))


def moved_by_a_tie(vt: str, bus: str, line: str, ratio: float, angle_rad: float) -> Finding:
    message = (
        f"Both VTs of {line} seem to need {ratio:+.1%} and {math.degrees(angle_rad):+.1f}°, and its "
        f"impedance has moved with them. Only the comparison of this VT with the others at bus {bus} says "
        "so. If something lies between them, give that end a bus of its own."
    )
    return Finding(kind="not_one_node", subject=vt, message=message)


def tap_changer(transformer: str, off: float, moved: float) -> Finding:
    facts = f"has moved by {moved:.2%}" if moved else f"is {off:+.2%} from the network file's"
    message = (
        f"The transformer's ratio {facts}, which the estimates allow for. If it has a tap changer, give one "
        "step as tap_percent; else correct its ratio."
    )
    return Finding(kind="tap_changer", subject=transformer, message=message)


def reactance_switched(line: str, now_ohm: float, before_ohm: float) -> Finding:
    message = (
        f"X is {now_ohm:.4g} Ω now and was {before_ohm:.4g} Ω before, as if a series capacitor of about "
        f"{abs(now_ohm - before_ohm):.3g} Ω had been switched. The estimate is of the present state. Declare "
        "it as series_capacitor_ohm; or if the line was rebuilt, run linecal forget."
    )
    return Finding(kind="parameter_mismatch", subject=line, message=message)


def shunt_switched(line: str, change_us: float, kv: float) -> Finding:
    message = (
        f"B has changed by {-change_us:+.4g} µS, as if a shunt reactor of about "
        f"{abs(change_us) * kv**2 / 1e6:.0f} Mvar had been switched {'in' if change_us > 0 else 'out'}. B is "
        "that of the present state, net of any reactor. Declare it as reactor_mvar."
    )
    return Finding(kind="shunt_mismatch", subject=line, message=message)


def neither_in_nor_out(line: str, equipment: str, share: float) -> Finding:
    kind, value = ("parameter_mismatch", "x_ohm") if equipment == "capacitor" else ("shunt_mismatch", "b_us")
    message = (
        f"The data fit the {equipment} neither in nor out, but at about {share:.0%} of its rating. Check its "
        f"rating and the line's {value}."
    )
    return Finding(kind=kind, subject=line, message=message)


def moved(change: Moved, network: Network) -> Finding:
    signal, size = network.signals[change.signals[0]], change.size
    verb, kind = ("stepped", "factor_step") if change.stepped else ("drifted", "factor_drift")
    subject, which = signal.id, f"This {_INSTRUMENT[signal.kind]}"
    if change.phase is not None:
        subject, size, which = (
            signal.channels[change.phase],
            3 * size,
            f"Phase {'ABC'[change.phase]} of this {which[5:]}",
        )
    elif len(change.signals) > 1:
        subject, which = change.site.id, f"Against {change.signals[1]}, the {which[5:]} {signal.id}"
    doubt = " The data cannot say which of the two moved." * (len(change.signals) > 1)
    message = (
        f"{which} has {verb} by {_error(size.real, size.imag)} from its own past.{doubt} The factors are "
        "those of the present. Have it tested: an instrument that moves may be about to fail. After a "
        "repair, run linecal forget."
    )
    return Finding(kind=kind, subject=subject, message=message, since=to_iso(change.since_us))


def line_contradicted(line: str) -> Finding:
    message = (
        "No values of R, X and B fit both this line's data and its neighbours', so none is published as "
        "determined. Check for a tap, a series capacitor or a switched reactor between its CTs."
    )
    return Finding(kind="parameter_mismatch", subject=line, message=message)


def out_of_class(signal: str, kind: str, ratio: float, angle_rad: float) -> Finding:
    message = (
        f"This {_INSTRUMENT[kind]} needs a correction of {_error(ratio, angle_rad)}, which is outside "
        "its class. The estimates allow for it. Have it tested, or widen its limits in the network file."
    )
    return Finding(kind="out_of_class", subject=signal, message=message)


def pair_apart(subject: str, kind: str, one: str, other: str, ratio: float, angle_rad: float) -> Finding:
    message = (
        f"The {_INSTRUMENT[kind]}s {one} and {other} differ by {_error(ratio, angle_rad)}, more than their "
        "classes allow, and the data cannot say which is wrong. The sigmas allow for it. A reactor at one "
        "end looks the same: declare any as reactor_mvar. Else have both tested, or name a reference."
    )
    return Finding(kind="out_of_class", subject=subject, message=message)


def reference_contradicted(signal: str, ratio: float, angle_rad: float) -> Finding:
    message = (
        "This reference disagrees with the others, so it was estimated like any instrument: "
        f"{_error(ratio, angle_rad)}. Keep reference = true only on instruments that were calibrated."
    )
    return Finding(kind="out_of_class", subject=signal, message=message)


def _against(parameter: str, value: float, sigma: float, nameplate: float) -> str:
    symbol, unit = _NAMES[parameter]
    return f"{symbol} is {value:.4g} ± {sigma:.2g} {unit} against a nameplate of {nameplate:.4g}"


def parameter_mismatch(line: str, wrong: Sequence[tuple[str, float, float, float]]) -> Finding:
    short = [plate - value for name, value, _, plate in wrong if name == "x_ohm" and value < plate]
    hint = "".join(
        f" A series capacitor of about {ohms:.3g} Ω would explain it (series_capacitor_ohm)."
        for ohms in short
    )
    message = (
        f"{'; '.join(_against(*each) for each in wrong)}. The data were believed.{hint} Check the line's "
        "length and conductor in the model, and the CT ratios at both ends."
    )
    return Finding(kind="parameter_mismatch", subject=line, message=message)


def shunt_mismatch(line: str, value: float, sigma: float, nameplate: float | None, kv: float) -> Finding:
    facts = _against("b_us", value, sigma, nameplate) if nameplate else f"B is {value:.4g} ± {sigma:.2g} µS"
    mvar = ((nameplate or 0) - value) * kv**2 / 1e6
    remedy = (
        f"A shunt reactor of {'about' if nameplate else 'over'} {mvar:.0f} Mvar inside the CTs would explain "
        "it; if there is one, declare it as reactor_mvar."
        if mvar > 0
        else "Check the nameplate, and that any declared reactor was in service, inside the CTs."
    )
    return Finding(kind="shunt_mismatch", subject=line, message=f"{facts}. {remedy}")


def shunt_load(line: str, megawatts: float) -> Finding:
    message = (
        f"About {megawatts:.3g} MW leaves between the line's ends, so nothing of it is published as "
        "determined. Check for a tapped load, and the CTs' ratios and polarity."
    )
    return Finding(kind="shunt_mismatch", subject=line, message=message)


def not_converged(line: str, count: int) -> Finding:
    message = (
        f"The fit of this line's island ({count} in all) did not settle, so none of its values is "
        "published as determined. Run linecal check for wiring faults, and compare with --method kalman."
    )
    return Finding(kind="not_converged", subject=line, message=message)
