"""docker-compose.yml as local processes: its very commands, settings and health checks.

Only the places change. Each container's host name and port become a free port on loopback, and each
volume a folder. Grafana is left out.
"""

import os
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from tests.support import broker
from tests.support.commands import LINECAL, free_port
from tests.support.data import ROOT
from tests.support.prometheus import prometheus
from tests.support.serving import eventually

COMPOSE_FILE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", COMPOSE_FILE.read_text()))["services"]
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()
_OWN_HOSTS = ("0.0.0.0", "127.0.0.1")
_ADDRESS = re.compile(rf"\b({'|'.join(map(re.escape, (*_OWN_HOSTS, *SERVICES)))})([:/])(\d+)\b")


class Stack:
    def __init__(self, folder, running):
        self.folder = folder
        self.processes = {}
        self.prometheus = None
        self._running = running
        self._ports = defaultdict(free_port)

    def address(self, service, port):
        return f"127.0.0.1:{self._ports[service, port]}"

    def log(self, service):
        return (self.folder / f"{service}.log").read_text()

    def up(self):
        """Start each service once those that it depends on are healthy."""
        waiting = [name for name in SERVICES if name != "grafana"]
        while waiting:
            wave = [name for name in waiting if not set(SERVICES[name].get("depends_on", ())) & set(waiting)]
            for name in wave:
                self._mount(name)
                {"kafka": self._kafka, "prometheus": self._prometheus}.get(name, self._linecal)(name)
            for name in wave:
                eventually(lambda name=name: self._healthy(name), 240)
                waiting.remove(name)

    def _mounts(self, service):
        for volume in SERVICES[service]["volumes"]:
            source, target = volume.split(":")[:2]
            bound = source.startswith(".")
            yield source, target, self.folder / (f"{service}-files" if bound else f"{source}-volume")

    def _local(self, service, text):
        def address(match):
            host, mark, port = match.groups()
            return self.address(service if host in _OWN_HOSTS else host, int(port)).replace(":", mark)

        folders = {target: str(folder) for _, target, folder in self._mounts(service)}
        paths = rf"(?<![\w/])({'|'.join(folders)})(?![\w-])"
        text = re.sub(paths, lambda match: folders[match[1]], _ADDRESS.sub(address, str(text)))
        assert "0.0.0.0" not in text
        return text

    def _mount(self, service):
        for source, _, folder in self._mounts(service):
            folder.mkdir(exist_ok=True)
            for file in (ROOT / source).iterdir() if source.startswith(".") else ():
                (folder / file.name).write_text(self._local(service, file.read_text()))

    def _start(self, service, command, environment=None):
        log = self._running.enter_context((self.folder / f"{service}.log").open("w"))
        process = subprocess.Popen(command, env=environment, cwd=self.folder, stdout=log, stderr=log)
        self.processes[service] = self._running.enter_context(process)
        self._running.callback(process.kill)

    def _linecal(self, service):
        assert 'ENTRYPOINT ["linecal"]' in DOCKERFILE
        image = dict(re.findall(r"^ENV (?!PATH)(\w+)=(\S+)$", DOCKERFILE, re.MULTILINE))
        settings = image | SERVICES[service].get("environment", {})
        environment = os.environ | {name: self._local(service, value) for name, value in settings.items()}
        arguments = [self._local(service, word) for word in SERVICES[service]["command"]]
        self._start(service, [*LINECAL, *arguments], environment)

    def _kafka(self, service):
        """As the image does: each KAFKA_ variable is a property."""
        assert SERVICES[service]["image"] == f"apache/kafka:{broker.VERSION}"
        broker.fetch()
        settings, properties = SERVICES[service]["environment"], self.folder / "server.properties"
        properties.write_text(
            "".join(
                f"{name.removeprefix('KAFKA_').lower().replace('_', '.')}={self._local(service, value)}\n"
                for name, value in settings.items()
                if name.startswith("KAFKA_")
            )
        )
        java = ["java", "-Xmx512m", "-XX:TieredStopAtLevel=1", "-cp", broker.JARS / "*"]
        tool = ["kafka.tools.StorageTool", "format", "-t", settings["CLUSTER_ID"], "-c", properties]
        done = subprocess.run([*java, *tool], capture_output=True, text=True, timeout=240)
        assert done.returncode == 0, done.stdout + done.stderr
        self._start(service, [*java, "kafka.Kafka", properties])

    def _prometheus(self, service):
        """Names found by DNS become fixed targets, and scrapes come faster."""
        arguments = [self._local(service, word) for word in SERVICES[service]["command"]]
        file = Path(arguments[0].removeprefix("--config.file="))
        config = yaml.safe_load(file.read_text())
        config["global"] = {"scrape_interval": "1s"}
        [job] = config["scrape_configs"]
        for found in job.pop("dns_sd_configs"):
            job["static_configs"] += [
                {"targets": [self.address(name, found["port"]) for name in found["names"]]}
            ]
        file.write_text(yaml.safe_dump(config))
        server = prometheus(self.folder, *arguments, port=self._ports[service, 9090])
        self.prometheus = self._running.enter_context(server)

    def _healthy(self, service):
        if service in self.processes:
            assert self.processes[service].poll() is None, self.log(service)[-3000:]
        _, program, *arguments = SERVICES[service]["healthcheck"]["test"]
        command = [sys.executable if program == "python" else shutil.which(program)]
        command += [self._local(service, word) for word in arguments]
        # A bare environment has no proxy.
        return subprocess.run(command, capture_output=True, env={}, timeout=60).returncode == 0


@contextmanager
def compose_up(folder):
    """As `docker compose --profile demo up --wait`."""
    with ExitStack() as running:
        stack = Stack(folder, running)
        stack.up()
        yield stack
