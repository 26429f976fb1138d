"""How long a line's latest answer takes while the whole embedded service solves ACTIVSg2000.

Requests are due at a steady rate, and each is timed from when it was due, so a stall counts against
every request that it holds up. Meanwhile a second client acts as an open page and as Prometheus.
"""

import argparse
import http.client
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

import httpx
import numpy as np
import tomlkit

from linecal.model.time import SECOND_US, from_iso
from linecal.simulate import errors, grids
from linecal.simulate.folder import network_text
from linecal.simulate.pdc import Pdc
from tests.support.cases import case_path
from tests.support.commands import LINECAL, free_port
from tests.support.serving import eventually

REQUESTS_A_SECOND = 100
SPEED = 3  # a window every 20 s
LONGEST_S = 400


def watch(client, last_us):
    """Until every method has the last window. Gives the spans from a window's close to its last result."""
    spans, began, seen = [], None, {}
    for turn in range(4 * LONGEST_S):
        time.sleep(0.25)
        streams = client.get("/api/v1/sources").json()["sources"][0]["streams"]
        methods = client.get("/api/v1/methods").json()["methods"]
        if streams and seen.get("report") != streams[0]["received"]:
            seen["report"] = streams[0]["received"]
            closed = from_iso(seen["report"]) / SECOND_US
            began = began or closed
        if seen.get("result") != methods[0]["received"]:
            seen["result"] = methods[0]["received"]
            client.get("/api/v1/results")
        if turn % 60 == 0:
            client.get("/metrics")
        if not (streams and all(each["end"] for each in methods)):
            continue
        times = [from_iso(each["received"]) / SECOND_US for each in methods]
        end_us = min(from_iso(each["end"]) for each in methods)
        if end_us > last_us:
            return [*spans, (began or closed, max(times))]
        # A window closes on the next one's frames, so results a minute behind those are current.
        behind_us = from_iso(streams[0]["last"]) - end_us
        if began and min(times) > closed and behind_us <= 60 * SECOND_US:
            spans.append((began, max(times)))
            began = None
    raise TimeoutError("the service did not finish")


def ask(listen, ids, done):
    """(due, seconds) of each answered request."""
    connection, samples, start = http.client.HTTPConnection(listen, timeout=60), [], time.time()
    for number in range(LONGEST_S * REQUESTS_A_SECOND):
        if done():
            break
        due = start + number / REQUESTS_A_SECOND
        time.sleep(max(0, due - time.time()))
        connection.request("GET", f"/api/v1/lines/{quote(ids[number * 7 % len(ids)])}")
        response = connection.getresponse()
        response.read()
        assert response.status in (200, 503)
        if response.status == 200:
            samples.append((due, time.time() - due))
    return np.array(samples).T


def measure(scenario, windows, folder):
    measured, _ = errors.measure(scenario.network, scenario.minutes(windows), errors.TYPICAL)
    listen, last_us = f"127.0.0.1:{free_port()}", int(measured.time_us[-1]) - SECOND_US
    (folder / "network.toml").write_text(network_text(scenario.network))
    with Pdc(grids.blocks(measured), speed=SPEED) as pdc:
        source = {"url": pdc.url, "idcode": pdc.idcode, "timeout_s": 60}
        settings = {"source": [source], "http": {"listen": listen}, "log": {"level": "error"}}
        (folder / "service.toml").write_text(tomlkit.dumps({"network": "network.toml", **settings}))
        with (
            subprocess.Popen([*LINECAL, "run", folder / "service.toml"]) as service,
            httpx.Client(base_url=f"http://{listen}", timeout=60, trust_env=False) as client,
            ThreadPoolExecutor() as pool,
        ):
            try:
                eventually(lambda: client.get("/api/v1/network"))
                spans = pool.submit(watch, client, last_us)
                due, seconds = ask(listen, list(scenario.network.branch), spans.done)
            finally:
                service.terminate()
    busy = np.any([(first <= due) & (due <= last) for first, last in spans.result()], axis=0)
    return {"Solving and publishing": seconds[busy], "Between solves": seconds[~busy]}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the 500 kV lines, and three windows")
    quick = parser.parse_args(argv).quick
    sys.setswitchinterval(0.0002)  # the simulated PDC shares this process
    scenario = grids.from_case(case_path("case_ACTIVSg2000"), grids.Metering(kv=500 if quick else None))
    with tempfile.TemporaryDirectory() as folder:
        groups = measure(scenario, 3 if quick else 7, Path(folder))
    lines = len(scenario.network.branch)
    print(f"| {lines:,} lines | Requests | Median, ms | 99th percentile, ms | Longest, ms |")
    print("|---|---|---|---|---|")
    for name, seconds in groups.items():
        if len(seconds):
            figures = " | ".join(f"{1000 * value:.1f}" for value in np.percentile(seconds, [50, 99, 100]))
            print(f"| {name} | {len(seconds):,} | {figures} |")


if __name__ == "__main__":
    main()
