"""Writing packet captures, and having tshark read them."""

import socket
import struct
import subprocess
from xml.etree import ElementTree

ETHERNET, COOKED, BARE_IP = 1, 113, 101


def _ip(protocol, payload, version=4, host=1, fragment=None):
    offset, more = fragment or (0, False)
    if version == 4:
        addresses = bytes([192, 0, 2, host, 192, 0, 2, 200])
        place = offset // 8 | more << 13
        return (
            struct.pack(">BxHHHBBH", 0x45, 20 + len(payload), 9, place, 64, protocol, 0) + addresses + payload
        )
    if fragment:
        protocol, payload = 44, struct.pack(">BxHI", protocol, offset | more, 9) + payload
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, f"2001:db8::{k}") for k in (host, 200))
    return struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64) + addresses + payload


def tcp(payloads, sequence=1000, port=4712, **options):
    """IP packets of one connection, from the device."""
    packets = []
    for payload in payloads:
        head = struct.pack(">HHIIBBHHH", port, 50000, sequence % 2**32, 1, 5 << 4, 0x18, 65535, 0, 0)
        packets.append(_ip(6, head + payload, **options))
        sequence += len(payload)
    return packets


def udp(payload, mtu=1480, **options):
    """IP packets of one datagram."""
    whole = struct.pack(">HHHH", 4713, 4713, 8 + len(payload), 0) + payload
    if len(whole) <= mtu:
        return [_ip(17, whole, **options)]
    starts = range(0, len(whole), mtu)
    return [_ip(17, whole[at : at + mtu], fragment=(at, at + mtu < len(whole)), **options) for at in starts]


def _on_link(packet, link, vlan):
    kind = b"\x81\x00\x00\x05" * vlan + (b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd")
    return {ETHERNET: (bytes(12) + kind + packet).ljust(60, b"\0"), COOKED: bytes(14) + kind + packet}.get(
        link, packet
    )


def pcap(packets, link=ETHERNET, vlan=False, order="<"):
    records = (_on_link(packet, link, vlan) for packet in packets)
    head = struct.pack(order + "IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, link)
    return head + b"".join(struct.pack(order + "4I", 0, 0, len(r), len(r)) + r for r in records)


def pcapng(packets):
    """The packets alternate between two interfaces of different kinds."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, 12 + len(body)) + body + struct.pack("<I", 12 + len(body))

    links = (ETHERNET, COOKED)
    blocks = [block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks += [block(1, struct.pack("<HHI", link, 0, 0)) for link in links]
    for number, packet in enumerate(packets):
        record = _on_link(packet, links[number % 2], False)
        blocks.append(block(6, struct.pack("<5I", number % 2, 0, 0, len(record), len(record)) + record))
    return b"".join(blocks)


def tshark(frames, folder):
    """What tshark makes of each frame: every field's lines of text, by the field's name."""
    path = folder / "frames.pcap"
    path.write_bytes(pcap(tcp(frames)))
    run = subprocess.run(
        ["tshark", "-n", "-r", path, "-T", "pdml"], capture_output=True, check=True, timeout=120
    )
    decoded = []
    for packet in ElementTree.fromstring(run.stdout):
        fields = {}
        for field in (
            f for proto in packet if proto.get("name") in ("synphasor", "_ws.malformed") for f in proto.iter()
        ):
            fields.setdefault(field.get("name"), []).append(field.get("showname") or field.get("show"))
        decoded.append(fields)
    return decoded
