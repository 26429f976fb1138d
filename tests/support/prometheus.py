"""A real Prometheus on loopback, and promtool. `python -m tests.support.prometheus --fetch` downloads them.

Debian's package is unpacked and never installed, since installing it starts a server on every interface.
"""

import fcntl
import json
import math
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from string import Template

import httpx

from tests.support.commands import free_port
from tests.support.data import ROOT
from tests.support.serving import eventually

CACHE = Path.home() / ".cache" / "linecal" / "prometheus"
_WHOLLY_DETERMINED = {"line": "linecal_line_departure_ratio", "channel": "linecal_channel_departure_ratio"}


def program(name):
    """The path of `prometheus` or `promtool`: the machine's own, or else Debian's."""
    if found := shutil.which(name):
        return Path(found)
    path = CACHE / "usr" / "bin" / name
    CACHE.parent.mkdir(parents=True, exist_ok=True)
    with CACHE.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            _unpack(name)
    return path


def _unpack(name):
    with tempfile.TemporaryDirectory(dir=CACHE.parent) as folder:
        unpacked = Path(folder, "unpacked")
        # From Debian 13 on, promtool is a package of its own.
        for package in dict.fromkeys(("prometheus", name)):
            if not (unpacked / "usr" / "bin" / name).exists():
                subprocess.run(["dpkg-deb", "-x", _download(package, Path(folder)), unpacked], check=True)
        (CACHE / "usr" / "bin").mkdir(parents=True, exist_ok=True)
        for found in (unpacked / "usr" / "bin").iterdir():
            found.replace(CACHE / "usr" / "bin" / found.name)


def _download(package, folder):
    advice = "Run `apt-get update`, or put prometheus and promtool on PATH."
    if not shutil.which("apt-get"):
        raise RuntimeError("Prometheus cannot be fetched without apt; put prometheus and promtool on PATH.")
    done = subprocess.run(["apt-get", "download", package], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{package} cannot be fetched: {done.stderr.strip()} {advice}")
    return next(folder.glob(f"{package}_*.deb"))


def promtool(*arguments, **options):
    """Fails with promtool's own words."""
    command = [program("promtool"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Prometheus:
    def __init__(self, client):
        self._client = client

    def get(self, path, **parameters):
        response = self._client.get(f"/api/v1/{path}", params=parameters)
        assert response.status_code == 200, f"{parameters}: {response.text}"
        return response.json()["data"]

    def query(self, expression):
        return self.get("query", query=expression)["result"]

    def has_data(self, expression):
        return any(math.isfinite(float(series["value"][1])) for series in self.query(expression))

    def empty_panels(self, strict=False, optional=False):
        """The dashboards' queries that give no number. With `strict`, one that falls back to 0 has none.

        The `optional` panels are those that say why they may be empty; they are tried in place of the rest.
        """
        empty = []
        for dashboard in dashboards():
            variables = {"__rate_interval": "1m"}
            for variable in dashboard["templating"]["list"]:
                if variable["type"] == "query" and (optional or variable["name"] != "set"):
                    query = Template(variable["query"]).substitute(variables)
                    series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", query).groups()
                    values = self.get(f"label/{label}/values", **{"match[]": series})
                    # A user looks at an entry that is wholly determined; the others have gaps by design.
                    whole = f"count by ({label}) ({_WHOLLY_DETERMINED.get(variable['name'], series)})"
                    best = max(self.query(whole), key=lambda each: float(each["value"][1]), default=None)
                    if best is None or best["metric"][label] not in values:
                        return [query]
                    variables[variable["name"]] = json.dumps(best["metric"][label])[1:-1]
            for panel in dashboard["panels"]:
                wanted = optional == ("noValue" in panel.get("fieldConfig", {}).get("defaults", {}))
                for target in panel["targets"] if wanted else ():
                    query = Template(target["expr"]).substitute(variables)
                    if not self.has_data(query.removesuffix(" or on () vector(0)") if strict else query):
                        empty.append(panel["title"])
        return empty


def dashboards():
    return [json.loads(path.read_text()) for path in sorted(ROOT.glob("deploy/grafana/dashboards/*.json"))]


@contextmanager
def prometheus(folder, *arguments, port=None):
    """A server with these command-line arguments, which logs into `folder`."""
    listen = f"127.0.0.1:{port or free_port()}"
    command = [program("prometheus"), *map(str, arguments), f"--web.listen-address={listen}"]
    # Debian's build would use the machine's own store, and find earlier runs' series there.
    if not any(str(each).startswith("--storage.tsdb.path") for each in arguments):
        command.append(f"--storage.tsdb.path={folder / 'prometheus-data'}")
    with (
        (folder / "prometheus.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
        httpx.Client(base_url=f"http://{listen}", timeout=60, trust_env=False) as client,
    ):

        def ready():
            assert process.poll() is None, Path(log.name).read_text()
            return client.get("/-/ready").is_success

        try:
            eventually(ready)
            yield Prometheus(client)
        finally:
            process.kill()


if __name__ == "__main__":
    print(*map(program, ("prometheus", "promtool")), sep="\n")
