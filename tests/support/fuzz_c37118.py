"""Coverage-guided fuzzing of everything that reads a peer's bytes. It needs `pip install atheris`.

python -m tests.support.fuzz_c37118 CORPUS_FOLDER -max_total_time=600

Each distinct fault leaves a `fault-*` file beside the corpus, and the run goes on.
Keep each as a test in tests/c37118/test_hostile_input.py.
"""

import contextlib
import io
import json
import sys
import traceback
import warnings
from pathlib import Path

RAW, FRAMES, CAPTURE = range(3)


def seal_all(records):
    """Frames with good lengths and checksums, from records of a length and a frame's other bytes.

    A fuzzer would otherwise never get past the checksum.
    """
    from linecal.c37118.frames import sealed

    frames, at = b"", 0
    while at + 2 < len(records):
        size = int.from_bytes(records[at : at + 2]) % 2048
        record = records[at + 2 : at + 2 + size].ljust(11, b"\0")
        frames += sealed(b"\xaa" + record[:1] + (len(record) + 5).to_bytes(2) + record[1:])
        at += 2 + size
    return frames


def exercise(sample):
    """The first byte chooses what the rest is, and the second how it is cut. Raises on any fault."""
    from linecal.cli.inspect_summary import Summary
    from linecal.formats.captures_flows import Flows
    from linecal.formats.captures_packets import MAGICS, CaptureError, segments
    from tests.support.c37118 import frames_in, read, rejected_in

    mode, step, content = sample[:1], 1 + int.from_bytes(sample[1:2]), sample[2:]
    mode = int.from_bytes(mode) % 3
    if mode == CAPTURE:
        flows = Flows()
        with contextlib.suppress(CaptureError):
            for segment in segments(io.BytesIO(content)) if content[:4] in MAGICS else ():
                list(flows.take(segment))
        list(flows.end())
        return
    content = seal_all(content) if mode == FRAMES else content
    whole, pieces = read(content), read(*(content[at : at + step] for at in range(0, len(content), step)))
    assert frames_in(whole) == frames_in(pieces)
    assert rejected_in(whole) == rejected_in(pieces)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        summary = Summary()  # decodes every field, and runs the window stage
        for event in whole:
            summary.take("", event)
        json.dumps(summary.document(), allow_nan=False)


def seeds():
    from linecal.c37118.config import Analog
    from linecal.c37118.config_frames import encode_config
    from linecal.c37118.frames import Kind, encode_frame, split_frames
    from linecal.c37118.status import CONFIG_CHANGE
    from tests.support import c37118, pcaps

    streams = [encode_frame(Kind.HEADER, 7, b"text")]
    for form in (0, 1, 6, 15):
        own = c37118.pmu(format=form, analogs=(Analog("P"),), digitals=("D",) * 16 * (form == 1))
        one, two = c37118.config(own, rate=1), c37118.config(own, c37118.pmu("B"), idcode=7 * (form > 0))
        streams += [
            c37118.stream(one, 6),
            c37118.data(two, 2) + c37118.cfg3(two, max_bytes=120) + c37118.data(two, 2, 2),
            c37118.stream(one, 2, stat=CONFIG_CHANGE) + encode_config(two) + c37118.data(two, 3),
        ]
    for stream in streams:
        yield bytes([RAW, 6]) + stream
        records = (frame[1:2] + frame[4:-2] for frame in split_frames(stream))
        yield bytes([FRAMES, 40]) + b"".join(len(record).to_bytes(2) + record for record in records)
    packets = pcaps.tcp(c37118.cut(streams[1], [30, 90])) + pcaps.udp(streams[1], mtu=96)
    yield bytes([CAPTURE, 0]) + pcaps.pcap(packets)
    yield bytes([CAPTURE, 0]) + pcaps.pcapng(packets + pcaps.udp(streams[1], mtu=96, version=6))


def main():
    import atheris

    with atheris.instrument_imports(include=["linecal"]):
        import linecal.cli.inspect_summary
        import linecal.formats.captures  # noqa: F401

    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)

    def attempt(sample):
        try:
            exercise(sample)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            path = corpus.parent / f"fault-{Path(place.filename).stem}-{place.lineno}"
            if not path.exists():
                path.write_bytes(sample)
                traceback.print_exc()

    atheris.Setup([*sys.argv, "-rss_limit_mb=1024", "-malloc_limit_mb=64"], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
