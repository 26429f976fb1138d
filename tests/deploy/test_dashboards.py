import re
import subprocess

import yaml
from prometheus_client import REGISTRY

from linecal.web.exposition import HELP
from tests.support.commands import LINECAL, free_port
from tests.support.prometheus import dashboards, prometheus
from tests.support.serving import eventually


def test_every_panel_has_data_from_a_real_prometheus_that_scrapes_the_demo(tmp_path):
    listen = f"127.0.0.1:{free_port()}"
    job = {"job_name": "linecal", "scrape_interval": "250ms", "static_configs": [{"targets": [listen]}]}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
    with (
        prometheus(tmp_path, "--config.file=prometheus.yml") as server,
        subprocess.Popen([*LINECAL, "demo", "--listen", listen], cwd=tmp_path) as demo,
    ):
        try:
            assert server.empty_panels()
            eventually(lambda: demo.poll() is not None or not server.empty_panels(), 180)
            assert demo.poll() is None
        finally:
            demo.terminate()


def test_panels_that_fall_back_to_zero_name_real_metrics_too():
    kept = {family.name for family in REGISTRY.collect()} | {f"linecal_{name}" for name in HELP}
    panels = [panel for dashboard in dashboards() for panel in dashboard["panels"]]
    queries = " ".join(target["expr"] for panel in panels for target in panel["targets"])
    assert {re.sub("_(total|sum|count)$", "", name) for name in re.findall(r"linecal_\w+", queries)} <= kept
