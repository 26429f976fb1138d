"""Raw frames, pcap and pcapng."""

import gzip
import subprocess

import numpy as np
import pytest

from linecal.c37118.config_frames import encode_config
from linecal.c37118.frames import split_frames
from linecal.formats.captures import is_capture, read_capture
from linecal.model.errors import InputError
from tests.support import c37118, pcaps

CONFIG = c37118.concentrator(pmus=20)
STREAM = c37118.stream(CONFIG, 12)
PIECES = c37118.cut(STREAM, range(700, len(STREAM), 700))


@pytest.fixture
def frames_read(tmp_path):
    """The numbers of the frames that are read from a file, each checked against what was sent."""

    def read(content, notes=None):
        (tmp_path / "file").write_bytes(content)
        blocks = list(read_capture(tmp_path / "file", note=None if notes is None else notes.append))
        for block in blocks:
            np.testing.assert_allclose(block.values, c37118.phasors(block.time_us, 240), rtol=1e-6)
        return [c37118.stamps(12, 60).tolist().index(time) for block in blocks for time in block.time_us]

    return read


@pytest.mark.parametrize(
    "content",
    [
        STREAM,
        gzip.compress(STREAM),
        pcaps.pcap(pcaps.tcp(PIECES)),
        pcaps.pcap(pcaps.tcp(PIECES, port=8888), vlan=True, order=">"),
        pcaps.pcap(pcaps.tcp(PIECES, sequence=2**32 - 9000), pcaps.COOKED),
        pcaps.pcap(pcaps.tcp(PIECES, version=6), pcaps.BARE_IP),
        gzip.compress(pcaps.pcapng(pcaps.tcp(PIECES))),
        pcaps.pcap([packet for frame in split_frames(STREAM) for packet in pcaps.udp(frame)[::-1]]),
        pcaps.pcapng([packet for frame in split_frames(STREAM) for packet in pcaps.udp(frame, version=6)]),
    ],
    ids=["raw", "gzip", "tcp", "vlan", "wrapping", "ipv6", "pcapng", "fragments", "ipv6 fragments"],
)
def test_every_container_gives_the_same_frames(frames_read, tmp_path, content):
    assert frames_read(content) == list(range(12))
    assert is_capture(tmp_path / "file")


def test_segments_that_are_repeated_overlap_or_are_out_of_order_are_put_right(frames_read):
    packets = pcaps.tcp(PIECES)
    packets[10:14] = [
        packets[12],
        packets[10],
        packets[10],
        *pcaps.tcp([STREAM[7500:8600]], 8500),
        packets[13],
    ]
    assert frames_read(pcaps.pcap(packets)) == list(range(12))


def test_a_packet_that_the_capture_missed_costs_its_frame_and_is_noted(frames_read):
    packets, notes = pcaps.tcp(PIECES), []
    del packets[12]
    assert frames_read(pcaps.pcap(packets), notes) == [0, *range(2, 12)]
    assert "1 frames are left out" in notes[-1]


@pytest.mark.parametrize("config_first", [True, False])
def test_udp_data_are_read_by_the_configuration_that_came_by_tcp(frames_read, config_first):
    commands, datagrams = pcaps.tcp([encode_config(CONFIG)]), pcaps.udp(c37118.data(CONFIG, 12))
    other_traffic = pcaps.udp(b"\xaa" * 300, host=9)
    packets = commands + datagrams if config_first else datagrams + commands
    assert frames_read(pcaps.pcap(other_traffic + packets)) == list(range(12))


def test_a_capture_that_was_cut_short_gives_its_first_part(frames_read):
    notes = []
    assert frames_read(pcaps.pcap(pcaps.tcp(PIECES))[:-100], notes) == list(range(11))
    assert "ends in the middle of a packet" in notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no C37.118 data frames"),
        (pcaps.pcap(pcaps.tcp([b"GET / HTTP/1.1"])), "holds no C37.118 data frames"),
        (pcaps.pcap(pcaps.tcp(PIECES), link=105), "link type, 105"),
        (pcaps.pcap([]) + b"\xff" * 16, "damaged before byte 40"),
        (b"\x1f\x8bnot gzip at all", "cannot be read"),
        (c37118.data(CONFIG, 2), "no configuration that fits"),
        (c37118.patched(c37118.data(CONFIG, 1), 1, b"\x83"), "version 3"),
    ],
    ids=range(7),
)
def test_a_file_with_nothing_to_read_says_why(frames_read, content, message):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        frames_read(content)


def test_a_real_capture_reads_the_same_as_wiresharks_pcapng(data, tmp_path):
    original, converted = data / "captures" / "C37.118_4in1PMU_TCP.pcap", tmp_path / "converted.pcapng"
    subprocess.run(["editcap", "-F", "pcapng", original, converted], check=True, timeout=120)
    ours, theirs, raw = (
        np.vstack([block.values for block in read_capture(path)])
        for path in (original, converted, original.with_suffix(".c37"))
    )
    np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(ours, raw)
