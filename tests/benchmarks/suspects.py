"""The cases of Zhang, Diao and Cui 2019 beside the Cramér-Rao bound; false alarms; time and memory.

python -m tests.benchmarks.suspects [--quick] [--only tables|alarms|gross|time ...] [--table N ...]
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np

from linecal.estimators.suspects.examine import examine_phasors, examine_scada
from tests.support.zhang import EXACT, NOISE, SMALLEST, Study

PMU, SCADA, PMU_300 = Study(), Study(scada=True), Study("case300")

# Table, study, parameter, factor, then the paper's error in percent by its branch numbers; a
# dictionary with two entries is one run with both wrong.
CASES = [
    (1, PMU, "x_ohm", 1.2, [{126: 1.599}]),
    (1, PMU_300, "x_ohm", 1.2, [{56: 0.117}]),  # its branch 53 has the X of MATPOWER's 56
    (2, PMU, "x_ohm", 1.2, [{3: 1.824}, {7: 0.034}, {9: 0.003}, {37: 0.194}, {38: 0.023}]),
    (2, PMU, "x_ohm", 1.2, [{52: 0.899}, {96: 0.046}, {97: 0.493}, {112: 1.203}, {126: 1.599}]),
    (3, PMU, "x_ohm", 1.2, [{49: 1.533, 50: 0.617}, {53: 0.038, 56: 1.265}]),
    (4, PMU, "x_ohm", 1.2, [{7: 0.28}, {52: 1.17}, {112: 1.44}]),
    (5, PMU.lacking("63-64"), "x_ohm", 1.2, [{94: 0.85}]),
    (6, PMU.lacking("81"), "x_ohm", 1.2, [{126: 4.51}]),
    (7, SCADA, "r_ohm", 1.2, [{10: 0.282}, {13: 1.536}, {31: 0.507}, {63: 0.545}, {66: 1.240}]),
    (7, SCADA, "r_ohm", 1.2, [{89: 0.843}, {100: 0.575}, {119: 0.030}, {139: 0.475}, {164: 1.590}]),
    (8, SCADA, "x_ohm", 1.1, [{8: 1.69}, {36: 1.19}, {51: 1.95}, {93: 0.03}, {95: 1.64}, {102: 0.49}]),
    (8, SCADA, "x_ohm", 1.1, [{107: 0.03}]),
    (9, SCADA, "x_ohm", 1.2, [{4: 0.249, 14: 0.899}, {11: 0.062, 14: 1.136}, {21: 0.046, 22: 0.475}]),
    (9, SCADA, "x_ohm", 1.2, [{75: 0.394, 76: 0.460}, {115: 1.946, 117: 2.034}]),
]
CLASS_06, WIDE = (0.6, 0.5), (5, 5)


def spoil(study, snapshots, branch):
    """A 30% error in the branch's current or power at its from end, in the first snapshot."""
    channel = f"B{branch.split('-')[0]}/{'P' if study.scada else 'I'}_{branch}"
    snapshots.values[study.names.index(channel), 0] *= 1.3
    return snapshots


def found(study, report, key):
    """The relative error and sigma of a planted value's correction; NaN if it was not named."""
    true = study.flows.true(*key)
    for each in report.suspects:
        if (each.branch, each.parameter) == key:
            return each.estimate.value / true - 1, each.estimate.sigma / true
    return np.nan, np.nan


def _row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _heading(*cells):
    print()
    _row(*cells)
    _row(*["---"] * len(cells))


def tables(draws, wanted):
    _heading(
        "Table", "Data", "Branch", "Value", "Paper %", "Ours, rms %", "Bound %", "Ratio", "Named", "Others"
    )
    ratios, covered = [], []
    for table, study, parameter, factor, runs in (case for case in CASES if not wanted or case[0] in wanted):
        for paper in runs:
            keys = [(study.flows.ids[number - 1], parameter) for number in paper]
            network, outcomes, others = study.network(dict.fromkeys(keys, factor)), [], 0
            for draw in range(draws):
                snapshots = study.draw([table, *paper, draw])
                report = study.examine(
                    network, spoil(study, snapshots, keys[0][0]) if table == 4 else snapshots
                )
                outcomes.append([found(study, report, key) for key in keys])
                others += any((each.branch, each.parameter) not in keys for each in report.suspects)
            for (number, theirs), key, bound, (errors, sigmas) in zip(
                paper.items(), keys, study.bound(keys), np.transpose(outcomes, (1, 2, 0)), strict=True
            ):
                named = ~np.isnan(errors)
                rms = np.sqrt(np.mean(errors[named] ** 2)) if named.any() else np.nan
                ratios.append(rms / bound)
                covered += list(np.abs(errors[named]) < 1.96 * sigmas[named])
                data = f"{'SCADA' if study.scada else 'PMU'} {study.case[4:]}"
                figures = theirs, f"{100 * rms:.3f}", f"{100 * bound:.3f}", f"{rms / bound:.2f}"
                label = f"{number} ({key[0]})"
                _row(table, data, label, parameter[0].upper(), *figures, f"{named.sum()}/{draws}", others)
    print(
        f"\nRatio to the bound: rms {np.sqrt(np.mean(np.square(ratios))):.2f}, largest {np.max(ratios):.2f}. "
        f"95% intervals held the truth in {np.mean(covered):.0%} of corrections."
    )


def alarms(runs):
    _heading("Correct model", "Instruments", "Runs", "Runs that name any")
    for study, limits, share in (
        (PMU, None, 1),
        (PMU, CLASS_06, 1),
        (PMU, WIDE, 0.5),
        (PMU_300, None, 0.5),
        (SCADA, None, 1),
        (SCADA, CLASS_06, 0.5),
        (Study("case300", True), None, 0.25),
    ):
        network = study.network(limits=dict(zip(EXACT, limits, strict=True)) if limits else EXACT)
        count = max(1, round(runs * share))
        draws = (study.draw(seed, limits=limits or (0, 0)) for seed in range(count))
        named = sum(bool(study.examine(network, snapshots).suspects) for snapshots in draws)
        instruments = f"±{limits[0]}%, ±{limits[1]}°" if limits else "exact"
        _row(f"{'SCADA' if study.scada else 'PMU'} {study.case[4:]}", instruments, count, named)


def gross(draws):
    _heading("30% gross error", "Branch", "Correction moves by, rms %", "Bound %")
    for study, number in ((PMU, 7), (PMU, 52), (PMU, 112), (SCADA, 8)):
        key = study.flows.ids[number - 1], "x_ohm"
        network = study.network({key: 1.2})
        moves = [
            found(study, study.examine(network, spoil(study, study.draw(seed), key[0])), key)[0]
            - found(study, study.examine(network, study.draw(seed)), key)[0]
            for seed in range(draws)
        ]
        rms, bound = np.sqrt(np.mean(np.square(moves))), study.bound([key])[0]
        _row(
            "SCADA" if study.scada else "PMU",
            f"{number} ({key[0]})",
            f"{100 * rms:.3f}",
            f"{100 * bound:.3f}",
        )


@cache
def _planted(case):
    """Three well-loaded branches, far apart in the case's order."""
    grid = Study(case, snapshots=60).flows
    drop = np.abs(np.diff(grid.voltages[grid.ends, 0])[:, 0])
    return [
        (grid.ids[part[drop[part].argmax()]], "x_ohm") for part in np.array_split(np.arange(len(drop)), 3)
    ]


def _timed(scada, network, snapshots):
    began = time.process_time()
    report = (examine_scada if scada else examine_phasors)(network, snapshots)
    with open("/proc/self/status") as status:  # ru_maxrss would count the parent's peak too
        peak_kb = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return report, time.process_time() - began, peak_kb / 1e6


def timing(cases):
    _heading("60 snapshots, class 0.6", "Data", "CPU seconds", "Peak GB", "Planted named", "Others")
    for case in cases:
        for scada in (False, True):
            study, keys = Study(case, scada, 60), _planted(case)
            inputs = study.network(dict.fromkeys(keys, 1.2), None), study.draw(0, limits=CLASS_06)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                report, seconds, peak_gb = fresh.submit(_timed, scada, *inputs).result()
            named = {(each.branch, each.parameter) for each in report.suspects}
            figures = (
                f"{seconds:.1f}",
                f"{peak_gb:.2f}",
                f"{len(named & set(keys))}/3",
                len(named - set(keys)),
            )
            _row(case.removeprefix("case").strip("_"), "SCADA" if scada else "PMU", *figures)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two draws, and no ACTIVSg2000")
    parser.add_argument("--only", nargs="+", choices=("tables", "alarms", "gross", "time"))
    parser.add_argument("--table", nargs="+", type=int, help="only these of the paper's tables")
    parser.add_argument("--draws", type=int, default=20, help="of each case; five times as many for alarms")
    options = parser.parse_args(argv)
    draws = 2 if options.quick else options.draws
    parts = options.only or (["tables"] if options.table else ["tables", "alarms", "gross", "time"])
    print(
        f"{PMU.snapshots} snapshots. Each number has Gaussian noise of {NOISE:.1%} of its reading (for a "
        f"phasor's parts, of its magnitude), and no less than a reading of {SMALLEST} per unit has."
    )
    if "tables" in parts:
        tables(draws, options.table)
    if "alarms" in parts:
        alarms(5 * draws)
    if "gross" in parts:
        gross(draws)
    if "time" in parts:
        timing(["case300"] if options.quick else ["case300", "case_ACTIVSg2000"])


if __name__ == "__main__":
    main()
