"""`linecal demo`: a simulated PDC on loopback, and the whole service reading it."""

import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from linecal.cli import client
from linecal.cli.console import err, out, print_json
from linecal.cli.run import run_service
from linecal.cli.simulate import address_of, stop_on_signals
from linecal.cli.tables import Cell, print_findings, print_table, quantity_text
from linecal.model.errors import InputError
from linecal.model.http import HttpSettings
from linecal.model.network import PARAMETERS
from linecal.model.results import Results
from linecal.model.service import STAGES, Service
from linecal.model.sources import LOOPBACK, SourceSettings
from linecal.model.time import SECOND_US, from_iso
from linecal.runtime import logs
from linecal.simulate import simulation
from linecal.simulate.folder import NETWORK, network_text
from linecal.simulate.pdc import Pdc
from linecal.simulate.simulation import MINUTE_US, Simulation

_MINUTES = 60
_FIRST_TABLE_MINUTES = 15
_PATIENCE_S = 300
_POLL_S = 0.25
_LIVE_POLL_S = 2.0


def command(
    once: Annotated[
        bool, typer.Option("--once", help="Print the estimates beside the truth, and exit.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Like --once, with the results and the truth as one JSON document.")
    ] = False,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="The page's address.", show_default="127.0.0.1:8080, or a free port"
        ),
    ] = None,
) -> None:
    """Run the whole service on a simulated grid: the past hour at once, then live."""
    once = once or as_json
    stop = stop_on_signals()
    logs.configure("error")  # findings are printed with the table
    listen = _listen_address(listen, once)
    page = "http://" + listen.replace("0.0.0.0:", f"{LOOPBACK}:").replace("[::]:", "[::1]:")
    simulated = simulation.demo()
    now_us = round(time.time() * SECOND_US)
    last_us = now_us - now_us % MINUTE_US - MINUTE_US  # the start of the past hour's last window
    network = simulated.network
    err.print(
        f"Simulating {len(network.branch)} branches with {len(network.channels)} channels. Every nameplate "
        "is wrong, and every instrument but one VT and one CT."
    )
    with _running(simulated, listen, stop) as service:

        def results_after(time_us: int, poll_s: float = _POLL_S) -> Results:
            results = _await_results(page, time_us, service, stop, poll_s)
            if results is None:
                raise typer.Exit(130 if once else 0)
            return results

        if as_json:
            print_json(results_after(last_us).model_dump(mode="json") | {"truth": simulated.truth()})
            return
        if not once:
            err.print(f"The page is at {page}")
        results = results_after(last_us - (0 if once else _MINUTES - _FIRST_TABLE_MINUTES) * MINUTE_US)
        _print_beside_truth(simulated, results)
        if once:
            return
        results = results_after(last_us)
        err.print(f"\nNow live, with a new result each minute. The page is at {page}. Ctrl-C stops it.")
        while True:
            out.print(f"{results.end}: {_verdict(simulated, results)}", soft_wrap=True)
            results = results_after(from_iso(results.end or ""), _LIVE_POLL_S)


def _listen_address(listen: str | None, once: bool) -> str:
    usual = [] if once else [HttpSettings().listen]
    for candidate in [listen] if listen else [*usual, f"{LOOPBACK}:0"]:
        host, port = address_of("--listen", candidate)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            with socket.create_server((host, port), family=family) as probe:
                return f"{candidate.rpartition(':')[0]}:{probe.getsockname()[1]}"
        except OSError as error:
            reason = error.strerror
    raise InputError(f"cannot listen on {candidate}: {reason}. Choose another address with --listen.")


@contextmanager
def _running(simulated: Simulation, listen: str, stop: threading.Event) -> Iterator[Future[None]]:
    """The PDC and the service, in a folder that goes with them. LINECAL_* variables are for real data."""
    network, feed_stop = simulated.network, threading.Event()
    with ExitStack() as held:
        folder = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="linecal-demo-")))
        (folder / NETWORK).write_text(network_text(network), "utf-8")
        pdc = held.enter_context(Pdc(simulated.live(_MINUTES, feed_stop), frequency_hz=network.frequency_hz))
        held.callback(feed_stop.set)
        service = Service(
            network=folder / NETWORK,
            data_dir=folder / "state",
            source=(SourceSettings(url=pdc.url, idcode=pdc.idcode, name="simulated PDC"),),
            http=HttpSettings(listen=listen),
        )
        running = held.enter_context(ThreadPoolExecutor(1)).submit(run_service, service, STAGES, stop)
        held.callback(stop.set)
        yield running
    running.result()


def _await_results(
    page: str, after_us: int, service: Future[None], stop: threading.Event, poll_s: float
) -> Results | None:
    """The first results in which every line has data beyond `after_us`; None if stopped before."""
    for _ in range(round(_PATIENCE_S / poll_s)):
        if stop.wait(poll_s):
            return None
        if service.done():
            service.result()
        with suppress(InputError):  # the service is starting
            results = client.as_results(client.fetch(page), page)
            if all(line.data_end and from_iso(line.data_end) > after_us for line in results.lines):
                return results
    err.print(
        f"error: the service gave no new result in {_PATIENCE_S} s. Please report this, with any log above."
    )
    raise typer.Exit(1)


def _print_beside_truth(simulated: Simulation, results: Results) -> None:
    truth, network = simulated.scenario.parameters, simulated.network
    for name, title in zip(PARAMETERS, ("R (ohm)", "X (ohm)", "B (uS)"), strict=True):
        rows: list[list[Cell]] = []
        for line in results.lines:
            true, nameplate, found = (
                truth[line.id][name],
                network.branch[line.id].nameplate(name),
                getattr(line, name),
            )
            if true and nameplate:
                errors = [
                    f"{100 * (value / true - 1):+.2f}%"
                    for value in (nameplate, *([found.value] if found else []))
                ]
                rows.append(
                    [line.id, f"{true:.5g}", f"{nameplate:.5g}", errors[0], quantity_text(found), *errors[1:]]
                )
        print_table(title, ["Branch"], ["Truth", "Nameplate", "Error", "Estimate", "Error"], rows)
    out.print(
        "\n± is one standard uncertainty. The data do not determine a value in (brackets).", style="dim"
    )
    print_findings([results])
    out.print(
        f"\n{results.method}, {results.frames:,} frames: {_verdict(simulated, results)}", soft_wrap=True
    )


def _verdict(simulated: Simulation, results: Results) -> str:
    truth, factors = simulated.scenario.parameters, simulated.meters.factors
    lines = [
        abs(x.value / truth[line.id]["x_ohm"] - 1)
        for line in results.lines
        if (x := line.x_ohm) and x.determined
    ]
    ratios = [
        abs(r.value / abs(factors[each.id]) - 1)
        for each in results.channels
        if (r := each.ratio) and r.determined
    ]
    return (
        f"X of {len(lines)} branches within {max(lines, default=0):.2%} of the truth, "
        f"and the ratios of {len(ratios)} instruments within {max(ratios, default=0):.2%}."
    )
