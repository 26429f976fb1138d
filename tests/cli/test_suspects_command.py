import json

import pytest
import tomlkit

from linecal.formats.grid_models import patch_model, read_grid_model
from linecal.model.time import to_iso
from tests.support.cases import case_path
from tests.support.commands import linecal
from tests.support.zhang import Study

KEY = "2-4", "x_ohm"
PMU, SCADA = Study("case30"), Study("case30", scada=True)


def write_table(path, study):
    snapshots = study.draw(0, limits=(0.6, 0.5))
    parts = [""] if study.scada else [".re", ".im"]
    lines = [["time", *(name + part for name in study.names for part in parts)]]
    for time_us, values in zip(snapshots.time_us, snapshots.values.T.copy(), strict=True):
        lines.append([to_iso(time_us), *(f"{value:.5f}" for value in values.view(float))])
    path.write_text("".join(",".join(line) + "\n" for line in lines))
    return path


def write_network(path, document):
    path.write_text(tomlkit.dumps(document))
    return path


def test_phasors_and_scada_together_give_the_promised_document(tmp_path):
    document = PMU.document({KEY: 1.2}, None) | {"scada": SCADA.document()["scada"]}
    files = write_table(tmp_path / "pmu.csv", PMU), write_table(tmp_path / "ems.csv", SCADA)
    done = linecal("suspects", write_network(tmp_path / "network.toml", document), *files, "--json")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    (suspect,) = found["suspects"]
    assert (suspect["id"], suspect["parameters"], found["snapshots"]) == ("2-4", ["x_ohm"], 20)
    assert suspect["lambda"] > found["threshold"]
    assert suspect["x_ohm"]["determined"] is True
    assert abs(suspect["x_ohm"]["value"] - PMU.flows.true(*KEY)) < 4 * suspect["x_ohm"]["sigma"]


def test_a_matpower_model_supplies_the_topology_and_is_written_back_corrected(tmp_path):
    true, model, mended = SCADA.flows.true(*KEY), tmp_path / "ems.m", tmp_path / "mended.m"
    model.write_bytes(patch_model(case_path("case30"), {"2-4": {"x_ohm": 1.2 * true}}))
    document = {"frequency_hz": 60, "scada": SCADA.document()["scada"], "line": [{"id": "1-2", "b_us": 165}]}
    network, table = write_network(tmp_path / "points.toml", document), write_table(tmp_path / "a.csv", SCADA)
    done = linecal("suspects", network, table, "--model", model, "--write-model", mended)
    assert done.returncode == 0, done.stderr
    assert [line.split()[:2] for line in done.stdout.splitlines() if "x_ohm" in line] == [["2-4", "x_ohm"]]
    assert read_grid_model(mended).branch["2-4"].x_ohm == pytest.approx(true, rel=0.02)


def test_files_with_none_of_the_channels_are_refused_with_the_nearest_names(tmp_path):
    table = write_table(tmp_path / "pmu.csv", PMU)
    table.write_text(table.read_text().replace(",B", ",STATION"))
    done = linecal("suspects", write_network(tmp_path / "network.toml", PMU.document()), table, "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "STATION1/V" in done.stderr


@pytest.mark.parametrize("name", ["points.toml", "a.csv"])
def test_the_corrected_model_never_replaces_an_input(tmp_path, name):
    document = {"frequency_hz": 60, "scada": SCADA.document()["scada"]}
    network, table = write_network(tmp_path / "points.toml", document), write_table(tmp_path / "a.csv", SCADA)
    before = (tmp_path / name).read_bytes()
    done = linecal(
        "suspects", network, table, "--model", case_path("case30"), "--write-model", tmp_path / name
    )
    assert (done.returncode, (tmp_path / name).read_bytes()) == (2, before)
    assert "is also an input" in done.stderr


def test_data_of_the_other_frequency_are_refused(tmp_path):
    table = write_table(tmp_path / "pmu.csv", PMU)
    header, *rows = table.read_text().splitlines()
    station = PMU.names[0].split("/")[0]
    table.write_text(f"{header},{station}/FREQ\n" + "".join(f"{row},50.01\n" for row in rows))
    done = linecal("suspects", write_network(tmp_path / "network.toml", PMU.document()), table)
    assert done.returncode == 2
    assert "The data run at 50 Hz" in done.stderr
