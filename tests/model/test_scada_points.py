import pytest

from linecal.model.errors import InputError
from linecal.model.network_file import parse_network
from linecal.model.sites import sites_of


def document(**more):
    buses = [{"id": "a", "kv": 230, "v": "A/V"}, {"id": "b", "kv": 230}, {"id": "c", "kv": 230}]
    line = {"id": "a-b", "x_ohm": 9, "from": {"bus": "a"}, "to": {"bus": "b"}}
    return {"frequency_hz": 50, "bus": buses, "line": [line]} | more


def test_a_buses_own_voltage_is_a_signal_of_its_site():
    network = parse_network(document(channel={"A/V": {"reference": True}}))
    (signal,) = sites_of(network)["bus/a"].signals
    assert (signal.id, signal.reference) == ("A/V", True)


def test_all_faults_of_scada_points_are_reported_together_with_ids():
    points = [
        {"id": "1", "kind": "p", "bus": "c", "branch": "a-b"},
        {"id": "2", "kind": "q", "bus": "a", "branch": "a-x"},
        {"id": "3", "kind": "v", "bus": "a", "branch": "a-b"},
        {"id": "4", "kind": "v", "bus": "z"},
        {"id": "4", "kind": "i", "bus": "a"},
    ]
    with pytest.raises(InputError) as raised:
        parse_network(document(scada=points))
    for words in (
        'scada "1": branch "a-b" does not end at bus "c"',
        'scada "2": branch "a-x" is not declared (nearest: a-b)',
        'scada "3": a voltage belongs to its bus',
        'scada "4": bus "z" is not declared',
        'scada "4": the id is used 2 times',
        'scada "4".kind',
    ):
        assert words in str(raised.value)
