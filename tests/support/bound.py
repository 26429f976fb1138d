"""The Cramér-Rao bound for a network of lines, written without any of the estimator's code.

Each frame's true phasors m obey A m = 0, and are otherwise unknown. With white noise of covariance Σ,
the information on the unknowns in A is 2 Re Σₜ (∂A m)ᴴ (A Σ Aᴴ)⁻¹ (∂A m). The priors' is added.
"""

import numpy as np

from linecal.model.network import PARAMETERS
from linecal.model.sites import sites_of


def relative_bound(network, truth, true, voltage_noise_v, current_noise_a, nameplate_percent):
    """(lines, 3) The least rms errors of R, X and B in percent. G is known to be 0."""
    signals = list(network.signals.values())
    frames = true.values[:, [true.channels.index(signal.id) for signal in signals]]
    noise = np.array([voltage_noise_v if s.kind == "v" else current_noise_a for s in signals]) ** 2
    prior = [s for signal in signals for s in (signal.ratio_sigma, signal.angle_sigma)]
    prior = np.maximum(prior + [nameplate_percent / 100 / 3**0.5] * 3 * len(truth), 1e-9)

    sites = sites_of(network).values()
    flat = _relations(signals, sites, truth, np.zeros(len(prior)))
    whiten = np.linalg.inv(np.linalg.cholesky((flat * noise) @ flat.conj().T))
    # Rounding in the stored power flows must not pass for information.
    frames = frames - frames @ flat.T @ np.linalg.pinv(flat).T
    root = np.linalg.qr(frames, mode="r").T
    slopes = np.array(
        [
            (whiten @ (_relations(signals, sites, truth, step) - flat) @ root).ravel() / 1e-7
            for step in 1e-7 * np.eye(len(prior))
        ]
    )
    information = 2 * (slopes.conj() @ slopes.T).real * np.outer(prior, prior) + np.eye(len(prior))
    sigma = np.sqrt(np.diag(np.linalg.inv(information))) * prior
    return 100 * sigma[2 * len(signals) :].reshape(-1, 3)


def _relations(signals, sites, truth, x):
    count = len(signals)
    factors = np.diag(np.exp(x[: 2 * count : 2] + 1j * x[1 : 2 * count : 2]))
    phasor = dict(zip((signal.id for signal in signals), factors, strict=True))
    change = dict(zip(truth, 1 + x[2 * count :].reshape(-1, 3), strict=True))
    rows = []
    for site in sites:
        own = [phasor[signal.id] for signal in site.signals]
        if site.kind == "line":
            r, reactance, b = change[site.id] * [truth[site.id][name] for name in PARAMETERS]
            v1, i1, v2, i2 = own
            y = 0.5e-6j * b
            rows += [v1 - v2 - (r + 1j * reactance) * (i1 - y * v1), i1 + i2 - y * (v1 + v2)]
        else:
            rows += [own[k] - own[0] for k in site.voltages[1:]]
            rows += [sum(own[k] for k in site.currents)] * site.complete
    return np.array(rows)
