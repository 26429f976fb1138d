import json

import pytest

import linecal
from linecal.model.network_file import parse_network
from tests.support import commands, field


def test_the_public_names_are_these():
    names = {name for name in linecal.__all__ if getattr(linecal, name)}
    assert names >= {"InputError", "Network", "Results", "__version__", "estimate", "load_network"}


def test_the_function_gives_what_the_command_gives(data):
    path, files = data / "field/line-d-2022/network.toml", field.files("line-d-2022")
    results = linecal.estimate(linecal.load_network(path), files, method="kalman")
    printed = commands.linecal("estimate", path, *files, "--method", "kalman", "--json").stdout
    assert results.model_dump(mode="json") == json.loads(printed)
    assert results.lines[0].x_ohm.determined


def test_a_wrong_frequency_is_refused_as_the_command_refuses_it(tmp_path):
    commands.linecal("simulate", "--out", tmp_path)
    document = linecal.load_network(tmp_path / "network.toml").to_document() | {"frequency_hz": 50}
    with pytest.raises(linecal.InputError, match="frequency_hz is 50"):
        linecal.estimate(parse_network(document), tmp_path / "recording.csv.gz")


def test_bad_input_raises_the_public_error(data):
    network = linecal.load_network(data / "ieee118/network.toml")
    with pytest.raises(linecal.InputError, match=r"nowhere\.csv"):
        linecal.estimate(network, "nowhere.csv")
