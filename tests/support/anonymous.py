"""Drafting a network from measurements whose names say nothing, and judging the draft."""

import tomllib

import numpy as np

from linecal.formats.drafting import draft_network, network_text
from linecal.model.measurements import Measurements
from linecal.model.network_file import parse_network


def anonymous(block, seed=0, name="PDC/CH{}"):
    """Shuffled and renamed; and each new name's old one."""
    order = np.random.default_rng(seed).permutation(len(block.channels))
    old = {name.format(k): block.channels[column] for k, column in enumerate(order)}
    return Measurements(block.stream, block.rate, block.time_us, tuple(old), block.values[:, order]), old


def drafted(*sources, **options):
    text = network_text(draft_network(sources, **options))
    return parse_network(tomllib.loads(text)), text


def current_pairs(network, old=None):
    return {
        frozenset(tuple((old or {}).get(name, name) for name in end.i) for end in branch.ends)
        for branch in network.branch.values()
    }


def misplaced(network, truth, old=None):
    """Channels that the draft puts at one bus with a channel that is truly at another."""
    true_bus = {name: signal.bus for signal in truth.signals.values() for name in signal.channels}
    first = {}
    places = [(s.bus, (old or {}).get(name, name)) for s in network.signals.values() for name in s.channels]
    return [name for bus, name in places if first.setdefault(bus, true_bus[name]) != true_bus[name]]
