"""`linecal simulate`."""

import json
import re
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest

from linecal.formats.recordings import read_recording
from linecal.model.network_file import load_network
from linecal.model.service import load_service
from linecal.runtime.sources import sample
from tests.support.cases import case_path
from tests.support.commands import LINECAL, linecal


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "grid"
    done = linecal("simulate", "--out", folder, "--minutes", 10, "--case", case_path("case118"), "--kv", 345)
    assert done.returncode == 0, done.stderr
    return folder


@contextmanager
def serving(*arguments):
    command = [*LINECAL, "simulate", "--serve", "127.0.0.1:0", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as pdc:
        try:
            yield next(found[0] for line in pdc.stderr if (found := re.search(r"tcp://\S+", line)))
        finally:
            pdc.terminate()
    assert pdc.returncode == 0


def test_the_folder_can_be_estimated_from_and_its_truth_is_the_answer(folder):
    done = linecal(
        "estimate", folder / "network.toml", folder / "recording.csv.gz", "--method", "lse", "--json"
    )
    truth, lines = json.loads((folder / "truth.json").read_text()), json.loads(done.stdout)["lines"]
    assert len(lines) >= 10
    for line in lines:
        assert line["x_ohm"]["value"] == pytest.approx(truth["lines"][line["id"]]["x_ohm"], rel=0.01)
    service = load_service(folder / "service.toml")
    assert set(load_network(service.network).channels) == set(truth["channels"])


def test_another_network_file_is_replaced_only_by_force(tmp_path):
    (tmp_path / "network.toml").write_text("mine")
    refused = linecal("simulate", "--out", tmp_path, "--minutes", 0)
    assert (refused.returncode, (tmp_path / "network.toml").read_text()) == (2, "mine")
    assert linecal("simulate", "--out", tmp_path, "--minutes", 0, "--force").returncode == 0
    assert len(load_network(tmp_path / "network.toml").lines) == 13


def test_the_grid_is_served_with_stamps_of_the_present():
    with serving("--minutes", 0, "--idcode", 9) as url:
        blocks = sample(url, 1, 9)
    assert "ALDER/V_BIRCH" in blocks[0].channels
    assert abs(blocks[0].time_us[0] / 1e6 - time.time()) < 180


def test_a_recording_is_replayed_as_it_is(folder):
    with serving("--replay", folder / "recording.csv.gz") as url:
        served = sample(url, 0.5, 1)[0]
    recorded = next(read_recording(folder / "recording.csv.gz"))
    columns = [served.channels.index(name) for name in recorded.channels]
    assert served.time_us[0] == recorded.time_us[0]
    np.testing.assert_allclose(served.values[0, columns], recorded.values[0], rtol=1e-5)


@pytest.mark.parametrize(("arguments", "remedy"), [([], "--out FOLDER"), (["--serve", "4712"], "HOST:PORT")])
def test_bad_flags_are_refused_with_the_remedy(arguments, remedy):
    done = linecal("simulate", *arguments)
    assert done.returncode == 2
    assert remedy in done.stderr
