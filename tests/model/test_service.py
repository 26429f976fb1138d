import pytest

from linecal.model.errors import InputError
from linecal.model.service import load_service

FILE = """
network = "network.toml"
[[source]]
url = "tcp://127.0.0.1:4712"
idcode = 7
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(text="", **environment):
        (tmp_path / "service.toml").write_text(FILE + text)
        for name, value in environment.items():
            monkeypatch.setenv(f"LINECAL_{name}", value)
        return load_service(tmp_path / "service.toml")

    return load


def test_paths_are_relative_to_the_file(load, tmp_path):
    service = load('[kafka]\nbootstrap = ["a:1", "[::1]:2"]\ntls = { ca_file = "ca.pem" }')
    assert (service.network, service.data_dir) == (tmp_path / "network.toml", tmp_path / "state")
    assert service.kafka.tls.ca_file == tmp_path / "ca.pem"
    assert service.kafka.bootstrap == "a:1,[::1]:2"


def test_every_kind_of_key_can_come_from_the_environment(load):
    service = load(
        KAFKA__BOOTSTRAP="a:1,b:2",
        KAFKA__PREFIX="2024",
        KAFKA__TLS__ENABLED="true",
        KAFKA__TOPIC_CONFIG='{"frames": {"retention.bytes": 5}}',
        SOURCE__0__IDCODE="9",
        SOURCE__1__URL="tcp://127.0.0.1:4713",
        WINDOW__HORIZON_S="600",
        LOG__JSON="true",
        LOG__LEVEL="DEBUG",
        METHODS='["lse"]',
    )
    assert (service.kafka.bootstrap, service.kafka.prefix, service.kafka.tls.enabled) == (
        "a:1,b:2",
        "2024",
        True,
    )
    assert service.kafka.topic_config == {"frames": {"retention.bytes": "5"}}
    assert [source.idcode for source in service.source] == [9, None]
    assert (service.window.horizon_s, service.log.as_json, service.log.level) == (600, True, "debug")
    assert service.methods == ("lse",)


def test_a_list_in_the_environment_must_be_json(load):
    with pytest.raises(InputError, match=r"methods.*as JSON"):
        load(METHODS="kalman, lse")


@pytest.mark.parametrize("password", ["0012345", "1e3", "true", "null", '{"a": 1}', " spaced ", "pä$$"])
def test_a_password_from_the_environment_is_taken_as_it_is_and_never_shown(load, password):
    service = load('[kafka]\nbootstrap = "a:1"\nsasl = { username = "u" }', KAFKA__SASL__PASSWORD=password)
    assert service.kafka.sasl.read_password() == password
    assert password not in repr(service.kafka.sasl)


def test_all_faults_are_reported_together_without_their_values(load):
    text = """
    [kafka]
    bootstrap = "kafka://secret@host"
    prefix = "a b"
    partitons = 3
    sasl = { username = "u" }
    topic_config = { frame = {} }
    [metrics]
    listen = "9100"
    """
    with pytest.raises(InputError, match="6 faults") as refusal:
        load(text)
    for place in ("kafka.bootstrap", "kafka.prefix", "kafka.partitons", "kafka.sasl", "metrics.listen"):
        assert place in str(refusal.value)
    assert "secret" not in str(refusal.value)


def test_a_newer_format_is_refused(load):
    with pytest.raises(InputError, match="upgrade linecal"):
        load(FORMAT="2")


def test_a_network_file_in_its_place_is_named_as_one(tmp_path):
    (tmp_path / "network.toml").write_text('frequency_hz = 60\n[[line]]\nid = "one"\n')
    with pytest.raises(InputError, match="is a network file"):
        load_service(tmp_path / "network.toml")
