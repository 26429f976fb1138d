"""The speed of the decoder beside its peers, and the cost of the receive and window stages.

python -m tests.benchmarks.receiver [--quick]

Every figure is CPU time on one core. Decoders take turns, and each one's best round counts.
"""

import argparse
import asyncio
import multiprocessing
import socket
import time
from binascii import crc_hqx

import numpy as np

from linecal.c37118.config import ALL_FLOAT, POLAR
from linecal.c37118.config_frames import encode_config
from linecal.c37118.events import Data
from linecal.c37118.frames import split_frames
from linecal.c37118.reader import Reader
from linecal.model.network_file import parse_network
from linecal.model.sources import SourceSettings
from linecal.model.windowing import WindowSettings
from linecal.pipeline.records import FrameBatch, WindowPiece
from linecal.pipeline.window import WindowStage
from linecal.runtime.sources import receive
from tests.support import c37118, synchrophasor_peer

SOURCES, RATE = 10, 60


def ours(config):
    """Framing, checksums, the configuration's state, stamps, STAT, absent values, complex arrays."""
    reader = Reader()
    reader.feed(encode_config(config))

    def decode(frames):
        (event,) = reader.feed(frames)
        assert isinstance(event, Data)
        layout, rows = event.layout, event.rows
        layout.time_us(rows)
        return layout.phasors(rows, layout.faults(rows))

    return decode


def bare(config):
    """The checksum, `frombuffer` and the conversion, with the frames' places taken on trust."""
    size, first = config.frame_bytes, config.pmus[0]
    block = np.dtype([("stat", ">u2"), ("phasors", ">f4", (len(first.phasors), 2)), ("frequency", ">f4", 2)])
    frame = np.dtype([("head", "V14"), ("pmus", block, (len(config.pmus),)), ("chk", ">u2")])

    def decode(frames):
        view = memoryview(frames)
        assert not any(crc_hqx(view[at : at + size], 0xFFFF) for at in range(0, len(frames), size))
        pairs = np.frombuffer(frames, frame)["pmus"]["phasors"].astype(np.float64)
        values = pairs[..., 0] * np.exp(1j * pairs[..., 1]) if first.format & POLAR else pairs.view(complex)
        return values.reshape(len(pairs), -1)

    return decode


def peer(config):
    own = synchrophasor_peer.decode(encode_config(config, version=1))
    return lambda frames: [synchrophasor_peer.decode(frame, own) for frame in split_frames(frames)]


def frames_a_second(config, batch, rounds):
    frames = c37118.data(config, batch, version=1, frequency_hz=0.01)  # the peer takes only a deviation
    np.testing.assert_allclose(ours(config)(frames), bare(config)(frames), rtol=2e-7)
    few = frames[: config.frame_bytes * max(3, batch // len(config.pmus))]
    entrants = [(ours(config), frames, 10), (bare(config), frames, 10), (peer(config), few, 1)]
    best = np.zeros(len(entrants))
    for _ in range(rounds):
        for place, (decode, own, repeats) in enumerate(entrants):
            began = time.process_time()
            for _ in range(repeats):
                decode(own)
            speed = repeats * len(own) / config.frame_bytes / (time.process_time() - began)
            best[place] = max(best[place], speed)
    return best


def decoders(rounds):
    print(
        "| Frame | Frames a read | linecal, frames/s | Bare | synchrophasor | Of bare | Times synchrophasor |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for pmus, batch in ((100, 30), (1, 30), (1, 600)):
        for name, form in (("polar", ALL_FLOAT | POLAR), ("rectangular", ALL_FLOAT)):
            own, least, other = frames_a_second(c37118.concentrator(pmus, format=form), batch, rounds)
            print(
                f"| {pmus} × 12, {name} | {batch} | {own:,.0f} | {least:,.0f} | {other:,.0f} "
                f"| {own / least:.0%} | {own / other:,.0f} |"
            )


def configs():
    return [c37118.concentrator(format=ALL_FLOAT | POLAR, prefix=f"P{k}S") for k in range(SOURCES)]


def send(server, seconds):
    """Ten concentrators, each frame in a write of its own, in real time."""
    connections = [server.accept()[0] for _ in range(SOURCES)]
    config = configs()[0]
    frames = list(split_frames(c37118.data(config, RATE * seconds)))
    began = time.monotonic()
    for number, frame in enumerate(frames):
        time.sleep(max(began + number / RATE - time.monotonic(), 0))
        for connection in connections:
            connection.sendall(frame if number else encode_config(config) + frame)
    time.sleep(5)


def receiver_share(seconds):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        sender = multiprocessing.get_context("fork").Process(target=send, args=(server, seconds))
        sender.start()
    size, marks, stop = configs()[0].frame_bytes, [], asyncio.Event()

    def emit(batch):
        marks.append((time.process_time(), len(batch.frames) // size + (marks[-1][1] if marks else 0)))
        if marks[-1][1] == SOURCES * RATE * seconds:
            stop.set()

    sources = [SourceSettings(url=url, idcode=k) for k in range(SOURCES)]
    asyncio.run(asyncio.wait_for(receive(sources, emit, stop), seconds + 60))
    sender.terminate()
    (began, before), (ended, after) = marks[2 * SOURCES], marks[-1]
    return (ended - began) / (after - before) * SOURCES * RATE


def grid(streams):
    """A ring of 2,000 buses with 2,400 lines; the channels left over are injections."""
    names = [name for config in streams for name in config.channels]
    voltages, currents = names[0::2], names[1::2]
    buses = [{"id": str(k), "kv": 345} for k in range(2000)]

    def end(bus, number):
        return {"bus": str(bus % 2000), "v": voltages[number], "i": currents[number]}

    lines = [{"id": f"L{k}", "from": end(k, 2 * k), "to": end(k + 1, 2 * k + 1)} for k in range(2400)]
    spare = voltages[4800:] + currents[4800:]
    injections = [{"bus": str(k % 2000), "i": name} for k, name in enumerate(spare)]
    return parse_network({"frequency_hz": 60, "bus": buses, "line": lines, "injection": injections})


def window_seconds():
    """The second minute's cost, in all and for the batches that closed the window."""
    streams = configs()
    stage = WindowStage(grid(streams), WindowSettings())
    heads = [encode_config(config) for config in streams]
    total = closing = 0.0
    sites = set()
    for second in range(70):
        frames = c37118.data(streams[0], RATE, RATE * second)
        for number, head in enumerate(heads):
            began = time.process_time()
            output = stage.accept(FrameBatch(str(number), head, frames))
            spent = (time.process_time() - began) * (second >= 10)
            total, closing = total + spent, closing + spent * bool(output)
            sites |= {record.site for record in output if isinstance(record, WindowPiece)}
    return total, closing, len(sites)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(argv).quick
    decoders(5 if quick else 40)
    share = receiver_share(3 if quick else 15)
    total, closing, sites = window_seconds()
    print("\n| 10 sources × 100 PMUs × 12 phasors × 60 frames/s | CPU |\n|---|--:|")
    print(f"| Receiving over TCP, in real time | {share:.0%} of a core |")
    print(f"| Closing a window into {sites:,} sites | {closing:.2f} s |")
    print(f"| The window stage, a whole minute | {total:.2f} s |")


if __name__ == "__main__":
    main()
