"""The VTs of one node see one voltage, so the ratios of their readings are those of their errors."""

from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import IDLE_A, LEAST_VT_STEP, RESOLUTION, UNKNOWN_NOISE, VT_WANDER
from linecal.estimators.numerics import bands
from linecal.estimators.numerics.arrays import TINY, mean, power, quantile
from linecal.estimators.reduce.blocks import BlockMeans
from linecal.model.arrays import Bools, Complexes, Floats

_RESTLESS = 0.05  # of a voltage within a block: it is noise, or a fault's
_FAR = 8.0  # times the median step from block to block
_LEAST_JUMP = 0.75 * LEAST_VT_STEP  # so that, with the noise added, a step that can be named is not averaged
_RECENT_BLOCKS = 3  # their median is the present ratio, so one odd block is no jump
_FEWEST_BLOCKS = 8  # for a regression on the current
_EXPLAINED = 0.7  # of a ratio's variance, for it to follow a current


class Compared(NamedTuple):
    """Fields of `BusSummary`, each (sites, VTs)."""

    readings: Complexes
    variance: Floats
    since_s: Floats
    load_offset: Complexes
    feed_s: Complexes


class Readings(NamedTuple):
    """Each is (sites, VTs, blocks)."""

    frames: Floats
    """0 where the VT is not to be used."""
    voltage: Complexes
    feed_s: Complexes


def readings_of(voltages: BlockMeans, currents: BlockMeans, heard: Bools, feeds: Bools) -> Readings:
    """`feeds`, (sites, currents, VTs), says which CTs share a line end with which VT. While none of its
    CTs carries current, a VT may be on the far side of an open breaker, and is left out."""
    square = currents.square
    noise = ((2 * power(currents.phasors) < square) & (square < IDLE_A**2)) | (square < 0.1**2)
    # A current that is missing is not known to be idle.
    flowing = ~(noise & heard[..., feeds.shape[2] :])
    fed = (flowing.astype(float) @ feeds > 0) | ~np.asarray(feeds.any(1))[:, None]
    present = fed & (power(voltages.phasors) > (1 - _RESTLESS**2) * voltages.square)
    hub = np.take_along_axis(voltages.phasors, present.argmax(-1, keepdims=True), -1)
    parts = voltages.frames[..., None] * present, voltages.phasors, currents.phasors @ feeds / (hub + TINY)
    return Readings(*(np.ascontiguousarray(each.swapaxes(1, 2)) for each in parts))


def mean_readings(read: Readings, known: Complexes) -> Complexes:
    """`Compared.readings` of blocks among which no VT jumps. A VT that is not `known` stays 0."""
    count, voltage, _ = read
    anchor = np.abs(known - 1).argmin(1)[:, None, None]
    weight = count * (np.take_along_axis(count, anchor, 1) > 0)
    found = mean(voltage / (np.take_along_axis(voltage, anchor, 1) + TINY), weight, -1)
    return np.where((known != 0) & (found != 0), found, known)


def compare_voltages(read: Readings, seconds: Floats) -> Compared:
    """`seconds` is each block's time."""
    count, ratio, feed = read
    sites, vts, length = count.shape
    shared = (count > 0) & ((count > 0).sum(1, keepdims=True) > 1)
    anchor = (count * shared).sum(-1, keepdims=True).argmax(1, keepdims=True)
    valid = shared & np.take_along_axis(shared, anchor, 1)
    ratio = np.where(valid, ratio / (np.take_along_axis(ratio, anchor, 1) + TINY), 0)
    valid, centre = _since_last_jump(ratio, valid)
    departure = np.where(valid, ratio / (centre + TINY) - 1, 0)
    count = count * valid
    frames = count.sum(-1)
    readings = centre[..., 0] * (1 + mean(departure, count, -1))

    slow = list(bands.haar(departure.reshape(-1, length, 1), count.reshape(-1, length)))
    none = np.zeros(sites * vts)
    energy = np.stack([none, *(power(terms).sum((1, 2)) for terms, _ in slow)], 1)
    terms = np.stack([none, *(freedom for _, freedom in slow)], 1)
    few = (
        UNKNOWN_NOISE**2 * frames
    )  # a block or two cannot show their error, and their frames may all share it
    variance = bands.spectrum(energy, terms, RESOLUTION**2, few.reshape(-1, 1))[:, -1].reshape(sites, vts)
    variance /= frames + TINY
    # Those are of differences from the anchor. It takes half of a typical one, and at most half of any.
    others = (frames > 0) & (np.arange(vts) != anchor[:, 0])
    own = quantile(variance, others, 0.4) / 2
    by_own, by_anchor = (
        _load_offset(departure, each, valid) for each in (feed, np.take_along_axis(feed, anchor, 1))
    )
    return Compared(
        np.where((frames > 0) & others.any(1, keepdims=True), readings, 0),
        np.where(others, np.maximum(variance - own, variance / 2), own),
        np.take_along_axis(seconds, valid.argmax(-1), 1),
        np.where(by_own != 0, by_own, by_anchor),
        mean(feed, count, -1),
    )


def _since_last_jump(ratio: Complexes, valid: Bools) -> tuple[Bools, Complexes]:
    """The blocks that agree with the latest ones, or lead up to them smoothly; and the latest ratio."""
    place = np.arange(valid.shape[-1])
    latest = np.maximum.accumulate(np.where(valid, place, -1), -1)
    before = np.concatenate([np.full_like(latest[..., :1], -1), latest[..., :-1]], -1)
    paired = valid & (before >= 0)
    step = np.abs(ratio - np.take_along_axis(ratio, before, -1))
    recent = valid & (valid[..., ::-1].cumsum(-1)[..., ::-1] <= _RECENT_BLOCKS)
    centre = quantile(ratio.real, recent, 0.5) + 1j * quantile(ratio.imag, recent, 0.5)
    limit = _FAR * quantile(step, paired, 0.5) + _LEAST_JUMP * np.abs(centre)
    near = valid & (np.abs(ratio - centre) <= limit)
    run = (paired & (step > limit)).cumsum(-1)
    return near | (valid & (run == np.where(near, run, -1).max(-1, keepdims=True))), centre


def _load_offset(departure: Complexes, feed: Complexes, valid: Bools) -> Complexes:
    """Across a reactance the ratio moves with the current, and the slope times the mean current is the
    offset. Wander that happens to follow the load is too small to count."""
    usual = mean(feed, valid, -1)
    moved, load = ((each - mean(each, valid, -1)[..., None]) * valid for each in (departure, feed))
    slope = (load.conj() * moved).sum(-1) / (power(load).sum(-1) + TINY)
    explained = power(slope) * power(load).sum(-1)
    blocks = valid.sum(-1)
    follows = (explained > _EXPLAINED * power(moved).sum(-1)) & (explained > blocks * (3 * VT_WANDER) ** 2)
    return np.where(follows & (blocks >= _FEWEST_BLOCKS), slope * usual, 0)
