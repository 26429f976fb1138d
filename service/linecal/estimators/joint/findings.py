"""The wording of the joint estimator's findings."""

import math
from collections.abc import Sequence

from linecal.model.results import Finding

_INSTRUMENT = {"v": "VT", "i": "CT"}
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
        "not compared with them. Check whether the bus is split, or the VT is listed at the wrong bus."
    )
    return Finding(kind="out_of_class", subject=signal, message=message)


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
    message = (
        f"{'; '.join(_against(*each) for each in wrong)}. The data were believed. Check the line's length, "
        "conductor and any series capacitor in the model, and the CT ratios at both ends."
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
