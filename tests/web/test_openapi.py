import subprocess
import sys
from pathlib import Path

from linecal.model.results import Finding
from linecal.pipeline.records import StreamReport
from tests.support.results import NOON_S, made_up_results
from tests.support.serving import serving

# Real names, so that most requests get past the 404. A start after its end fits any schema, and is refused.
SETTINGS = """
[dictionaries]
ids = {values = ["L0", "L1", "S0/I0", "S0/V0"]}
methods = {values = ["joint", "lse", ""]}
names = {values = ["line.json", "parameters.csv", "report.html"]}

[parameters]
"path.id" = {dictionary = "ids", probability = 0.8}
"query.method" = {dictionary = "methods", probability = 0.9}
"path.name" = {dictionary = "names", probability = 0.8}

[checks]
not_a_server_error.expected-statuses = ["2xx", "4xx"]
positive_data_acceptance.expected-statuses = ["2xx", "401", "404", "422"]
"""


def test_schemathesis_finds_no_answer_that_breaks_the_description(network, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(SETTINGS)
    finding = Finding(kind="line_open", subject="L1", message="Open.")
    with serving(network, token="fuzz") as served:
        for method in ("joint", "lse"):
            served.publish(made_up_results(network, method=method, lines={"L1": None}, findings=[finding]))
        served.board.report(StreamReport("north", 30, ("S0/V0",), NOON_S * 10**6, 90, {"late": 2}))
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{served.url}/openapi.json"]
        options = "--checks all --seed 1 --max-examples 10 --phases coverage,fuzzing --request-timeout 60"
        endless = "--exclude-path /api/v1/events --suppress-health-check all --generation-database none"
        done = subprocess.run(
            [*command, *options.split(), *endless.split(), "--header", "Authorization: Bearer fuzz"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Tested: 11" in done.stdout
