import numpy as np
from scipy.spatial.distance import pdist

from linecal.model.network_file import parse_network
from linecal.web.layout import place_buses


def placed(pairs, buses):
    lines = [{"id": at, "from": {"bus": a}, "to": {"bus": b}} for at, (a, b) in enumerate(pairs)]
    document = {"frequency_hz": 50, "bus": [{"id": bus, "kv": 400} for bus in range(buses)], "line": lines}
    return place_buses(parse_network(document))


def test_a_lattice_is_drawn_unfolded_with_branches_of_about_one():
    across, down = 20, 10
    pairs = [(at, at + 1) for at in range(across * down) if (at + 1) % across]
    pairs += [(at, at + across) for at in range(across * (down - 1))]
    places = placed(pairs, across * down)
    lengths = [np.linalg.norm(places[a] - places[b]) for a, b in pairs]
    assert 0.7 < min(lengths) < max(lengths) < 1.6
    assert pdist(places).min() > 0.7
    assert np.ptp(places[:, 0]) > 1.5 * np.ptp(places[:, 1])


def test_stars_chains_parallel_circuits_islands_and_lone_buses_all_keep_apart():
    star = [(0, leaf) for leaf in range(1, 7)]
    pairs = [*star, (7, 8), (8, 7), (9, 10), (10, 11), (11, 12)]
    places = placed(pairs, 15)
    assert pdist(places).min() > 0.5
    assert np.array_equal(places, placed(pairs, 15))
