"""A MATPOWER case with something planted in it, and what the search for wrong nameplates gets wrong there."""

from dataclasses import replace

import numpy as np

from tests.support.zhang import EXACT, NOISE, Study


def mistakes(
    wrong,
    *,
    case="case14",
    scada=False,
    snapshots=10,
    lacking=(),
    noise=(NOISE, NOISE),
    limits=(0, 0),
    declared=EXACT,
    scatter=0,
    meters=None,
    seed=0,
):
    """`wrong` multiplies nameplates, by "branch parameter"; every other one is off by up to `scatter`.

    `noise` is the voltages' and the flows', and `correlation` its own from one snapshot to the next.
    `limits` are the instruments' true ones. `meters` multiplies readings, snapshot by snapshot.
    """
    study, random = Study(case, scada, snapshots).lacking(*lacking), np.random.default_rng(seed)
    wrong, meters = {tuple(key.split()): factor for key, factor in wrong.items()}, meters or {}
    every = [(name, each) for name in study.flows.ids for each in ("r_ohm", "x_ohm", "b_us")]
    stated = {key: 1 + scatter * random.uniform(-1, 1) for key in every} | wrong
    drawn = study.draw(seed, noise=0, limits=limits)
    errors = random.normal(size=(len(study.names), snapshots + 50, 2))[:, 50:] @ [1, 0 if scada else 1j]
    values = drawn.values * (1 + errors * [[noise[not name.endswith("/V")]] for name in study.names])
    for name, factor in meters.items():
        values[study.names.index(name)] *= factor
    report = study.examine(study.network(stated, declared), replace(drawn, values=values))

    named = {(each.branch, each.parameter): each.estimate for each in report.suspects}
    found = [f"{key} is missed" for key in wrong if key not in named and abs(wrong[key] - 1) > 0.05]
    found += [f"{each.id} is called {each.kind}" for each in report.bad_measurements if each.id not in meters]
    for key, estimate in named.items():
        if not estimate.doubtful and stated.get(key, 1) == 1:
            found.append(f"{key} is blamed")
        if not estimate.doubtful and abs(estimate.value - study.flows.true(*key)) > 4.5 * estimate.sigma:
            found.append(f"{key} is far outside its sigma")
    return found + ["it did not settle"] * (not report.converged)
