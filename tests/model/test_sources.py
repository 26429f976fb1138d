import pytest

from linecal.model.errors import InputError
from linecal.model.service import load_service
from linecal.model.sources import SourceSettings


@pytest.mark.parametrize(
    ("keys", "label"),
    [
        ({"url": "TCP://PDC.example"}, "tcp://pdc.example:4712"),
        ({"url": "udp://[2001:db8::1]:5000/", "idcode": 7}, "udp://[2001:db8::1]:5000/7"),
        ({"url": "udp-listen://", "idcode": 7}, "udp-listen://127.0.0.1:4713"),
        ({"url": "udp://239.1.2.3:4713"}, "udp-listen://239.1.2.3:4713"),
        ({"url": "tcp://192.0.2.1:1", "name": "north"}, "north"),
    ],
)
def test_a_source_is_named_by_its_settings_alone(keys, label):
    assert SourceSettings(**keys).label == label


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('url = "192.0.2.1:4712"', "must begin with tcp://"),
        ('url = "tcp://user:secret@192.0.2.1:4712"', "a host and a port and nothing else"),
        ('url = "tcp://192.0.2.1:99999"', "no valid host and port"),
        ('url = "tcp://a..b:1"', "no valid host and port"),
        ('url = "tcp://:4712"', "needs a host"),
        ('url = "tcp://239.1.2.3:1"', "multicast"),
        ('url = "tcp://h:1"\ndata_url = "tcp://h:2"', "data_url must begin with udp-listen://"),
        ('url = "tcp://h:1"\nallow = ["192.0.2.1"]', "allow is for a listener"),
        ('url = "tcp-listen://:1"\nallow = ["pdc"]', "'pdc' is no address"),
        ('url = "tcp://h:1"\nca_file = "ca.pem"', "begins with tls"),
        ('url = "tls-listen://:1"', "cert_file is missing"),
        ('url = "tcp://h:1"\nname = "a#b"', "without #"),
    ],
)
def test_a_wrong_source_is_refused_with_its_place_and_without_its_secrets(tmp_path, table, message):
    path = tmp_path / "service.toml"
    path.write_text(f'network = "n.toml"\n[[source]]\n{table}\n')
    with pytest.raises(InputError, match=f"source number 1.*{message}") as refusal:
        load_service(path)
    assert "secret" not in str(refusal.value).replace(str(path), "")
