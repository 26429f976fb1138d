"""TLS, listeners, UDP and multicast, all on loopback."""

import contextlib
import socket
import ssl
import threading

import pytest
import trustme

from linecal.c37118.config_frames import encode_config
from linecal.c37118.frames import Command, body_of
from linecal.c37118.status import CONFIG_CHANGE
from linecal.model.errors import InputError
from linecal.model.sources import SourceSettings
from linecal.runtime.sources import sample
from tests.support.c37118 import cfg3, config, data, pmu, stream
from tests.support.commands import free_port
from tests.support.devices import Device, Receiver, wait_for

FRAMES = data(config())
PLAIN = {Command.SEND_CFG3: cfg3(config()), Command.START: FRAMES}


@pytest.fixture
def authority(tmp_path):
    """It, and a source's keys for a certificate that it signed."""
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    return ca, {"ca_file": tmp_path / "ca.pem", "cert_file": tmp_path / "own.pem"}


def peer_context(ca, protocol, name="127.0.0.1"):
    context = ssl.SSLContext(protocol)
    context.verify_mode = ssl.CERT_REQUIRED
    ca.configure_trust(context)
    if name:
        ca.issue_cert(name).configure_cert(context)
    return context


def connect(port, host="127.0.0.1"):
    connections = []

    def attempt():
        with contextlib.suppress(ConnectionRefusedError):
            connections.append(socket.create_connection(("127.0.0.1", port), 60, (host, 0)))
        return connections

    wait_for(attempt)
    return connections[0]


def send_until(condition, datagram, port, host="127.0.0.1", to="127.0.0.1"):
    """A datagram that comes before the listener is up is lost, so it is repeated."""
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((host, 0))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        wait_for(lambda: sender.sendto(datagram, (to, port)) and condition())


def test_tls_with_certificates_on_both_sides(authority):
    ca, keys = authority
    with (
        Device(PLAIN, tls=peer_context(ca, ssl.PROTOCOL_TLS_SERVER)) as device,
        Receiver({"url": device.url, **keys}) as receiver,
    ):
        wait_for(lambda: receiver.frames == FRAMES)


@pytest.mark.parametrize("fault", ["authority", "name"])
def test_a_device_whose_certificate_is_wrong_is_not_read(authority, fault):
    ca, keys = authority
    signer, name = (trustme.CA(), "127.0.0.1") if fault == "authority" else (ca, "other.example")
    with (
        Device(PLAIN, tls=peer_context(signer, ssl.PROTOCOL_TLS_SERVER, name)) as device,
        pytest.raises(InputError, match="TLS failed"),
    ):
        sample(SourceSettings(url=device.url, **keys), 1)


def test_a_tls_listener_takes_only_peers_with_a_certificate(authority):
    (ca, keys), port = authority, free_port()

    def call(name):
        context = peer_context(ca, ssl.PROTOCOL_TLS_CLIENT, name)
        return context.wrap_socket(connect(port), server_hostname="127.0.0.1")

    with Receiver({"url": f"tls-listen://:{port}", **keys}) as receiver:
        with contextlib.suppress(OSError), call(None) as stranger:
            stranger.sendall(stream(config(idcode=8)))
        wait_for(lambda: receiver.metric("frames_rejected_total", cause="peer"))
        with call("127.0.0.1") as device:
            device.sendall(stream(config()))
            wait_for(lambda: receiver.frames)
    assert receiver.frames == FRAMES


def test_a_tcp_listener_commands_its_callers_keeps_them_apart_and_refuses_strangers():
    port = free_port()
    with Receiver(
        {"url": f"tcp-listen://:{port}", "allow": ["127.0.0.0/31", "127.0.0.2"], "name": "hub"}
    ) as receiver:
        with connect(port, "127.0.0.3") as stranger, contextlib.suppress(ConnectionResetError):
            assert stranger.recv(18) == b""
        with connect(port) as first, connect(port, "127.0.0.2") as second:
            for device in (first, second):
                assert body_of(device.recv(18)) == Command.SEND_CFG3.to_bytes(2)
                device.sendall(stream(config()))
            wait_for(lambda: receiver.frames == 2 * FRAMES)
        assert receiver.metric("frames_rejected_total", cause="peer") == 1
    assert {batch.stream for batch in receiver.batches} == {"hub#7@127.0.0.1", "hub#7@127.0.0.2"}


def test_a_listener_binds_to_loopback_alone_and_waits_for_a_port_that_is_taken(caplog):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        with Receiver(f"tcp-listen://:{port}"):
            wait_for(lambda: "cannot listen (address already in use)" in caplog.text)
            squatter.close()
            connect(port).close()
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection(("127.0.0.2", port), 60)


def test_commanded_udp_is_started_and_stopped():
    commands = []
    with socket.socket(type=socket.SOCK_DGRAM) as device:
        device.bind(("127.0.0.1", 0))
        device.settimeout(60)

        def serve():
            while Command.STOP not in commands:
                frame, address = device.recvfrom(100)
                commands.append(int.from_bytes(body_of(frame)))
                if len(commands) > 2:  # the first requests are ignored
                    device.sendto(PLAIN.get(commands[-1], b""), address)

        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        with Receiver(f"udp://127.0.0.1:{device.getsockname()[1]}") as receiver:
            wait_for(lambda: receiver.frames.startswith(FRAMES))
        thread.join(60)
    assert commands[-1] == Command.STOP


def test_spontaneous_udp_takes_several_idcodes_on_one_port_from_allowed_peers():
    port = free_port()
    source = {"url": f"udp-listen://:{port}", "allow": ["127.0.0.1"], "name": "u"}
    with Receiver(source | {"idcode": 7}, source | {"idcode": 8}) as receiver:
        send_until(
            lambda: receiver.metric("frames_rejected_total", cause="peer"),
            stream(config(idcode=9)),
            port,
            "127.0.0.2",
        )
        for idcode in (7, 8):
            own = config(idcode=idcode)
            send_until(lambda own=own: own in receiver.configs(), stream(own, 1), port)
    assert {batch.stream for batch in receiver.batches} == {"u#7@127.0.0.1", "u#8@127.0.0.1"}


def test_multicast():
    port, group = free_port(), "239.255.47.13"
    with Receiver(f"udp://{group}:{port}") as receiver:
        send_until(lambda: receiver.frames, stream(config()), port, to=group)
    assert receiver.frames.startswith(FRAMES)


def test_commands_by_tcp_with_data_by_udp_from_that_device_alone():
    port = free_port()
    with (
        Device({Command.SEND_CFG3: cfg3(config())}) as device,
        Receiver({"url": device.url, "data_url": f"udp-listen://:{port}"}) as receiver,
    ):
        wait_for(lambda: Command.START in device.commands)
        send_until(
            lambda: receiver.metric("frames_rejected_total", cause="peer"),
            data(config(), 1, 99),
            port,
            "127.0.0.2",
        )
        send_until(lambda: receiver.frames, FRAMES, port)
    assert receiver.frames.replace(FRAMES, b"") == b""


def test_a_one_way_link_is_read_by_its_file_and_by_the_new_file_after_a_change(tmp_path, caplog):
    path, port, new = tmp_path / "pdc.c37", free_port(), config(pmu(names=("I", "V")))
    path.write_bytes(stream(config()))
    with Receiver({"url": f"udp-listen://:{port}", "config_file": path}) as receiver:
        send_until(lambda: receiver.frames, data(config(), 1, stat=CONFIG_CHANGE), port)
        send_until(lambda: "a current config_file" in caplog.text, data(new, 1, 1), port)
        assert data(new, 1, 1) not in receiver.frames
        path.write_bytes(encode_config(new))
        wait_for(lambda: new in receiver.configs())


@pytest.mark.parametrize(
    ("url", "key", "content", "message"),
    [
        ("udp-listen://", "config_file", None, "cannot be read"),
        ("udp-listen://", "config_file", b"<xml/>", "holds no CFG-2 or CFG-3"),
        ("tls://127.0.0.1", "ca_file", b"text", "no readable PEM"),
        ("tls://127.0.0.1", "cert_file", b"text", "cannot be used with its key"),
    ],
)
def test_a_file_that_cannot_be_used_is_named(tmp_path, url, key, content, message):
    if content:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=f"file: .*{message}"):
        sample(SourceSettings(url=f"{url}:{free_port()}", **{key: tmp_path / "file"}), 1)
