"""`linecal export`: results as CSV, as a patched model, or as a report."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from linecal.cli import client
from linecal.cli.addresses import refuse_bare_address
from linecal.cli.console import err
from linecal.cli.outputs import STDOUT, check_outputs, write_whole
from linecal.formats import exports
from linecal.model.errors import InputError
from linecal.model.http import HttpSettings
from linecal.model.network import PARAMETERS, Network
from linecal.model.network_file import load_network
from linecal.model.results import Results

_MOST_LISTED = 30


def _output(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text, rich_help_panel="What to write; - is standard output")


def command(
    network_file: Annotated[Path, typer.Argument(metavar="NETWORK.toml", help="The network file.")],
    source: Annotated[
        str,
        typer.Argument(metavar="RESULTS", help="A file from `estimate --json`, or a running service's URL."),
    ],
    parameters: Annotated[
        Path | None, _output("CSV of line parameters. The default, to standard output.")
    ] = None,
    factors: Annotated[Path | None, _output("CSV of correction factors.")] = None,
    changes: Annotated[
        Path | None, _output("CSV of what changes: in --model, else in the nameplates.")
    ] = None,
    report: Annotated[Path | None, _output("An HTML report with plots.")] = None,
    patched: Annotated[Path | None, _output("A copy of --model with the estimates in it.")] = None,
    model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your PSS/E RAW, MATPOWER or CGMES model. It is only read."),
    ] = None,
    method: Annotated[str | None, typer.Option(help="Whose results; the source's first by default.")] = None,
    corrections: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="From `suspects --json`. A service's own are used by default."),
    ] = None,
    undetermined: Annotated[
        bool, typer.Option("--include-undetermined", help="Also values that the data do not determine.")
    ] = False,
    suspect: Annotated[
        bool, typer.Option("--include-suspect", help="Also values that a wiring fault touches.")
    ] = False,
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The service's token; or set LINECAL_HTTP__TOKEN.")
    ] = None,
    ca_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The CA of the service's certificate.")
    ] = None,
) -> None:
    """Export results for the EMS, a planning model or a reader. Only determined values, unless asked."""
    if patched and not model:
        raise InputError("--patched needs --model, the file to start from.")
    if model and not (patched or changes):
        raise InputError(
            "--model needs --patched FILE for the new model, or --changes FILE to see what would change."
        )
    if not any((parameters, factors, changes, report, patched)):
        parameters = STDOUT
    inputs = network_file, Path(source), model, corrections, token_file, ca_file
    check_outputs([path for path in (parameters, factors, changes, report, patched) if path], inputs)
    network = load_network(network_file)
    if source.lower().startswith(("http://", "https://")):
        results, second = _from_service(source, method, token_file, ca_file)
    else:
        refuse_bare_address(source, "http")
        results, second = _from_file(Path(source), method)
    if corrections:
        second = _corrections(corrections)
    options = exports.Options(corrections=second, undetermined=undetermined, suspect=suspect)
    writers = exports.parameters_csv, exports.factors_csv, exports.changes_csv, exports.html_report
    contents = {
        path: write(network, results, **options).encode()
        for path, write in zip((parameters, factors, changes, report), writers, strict=True)
        if path
    }
    _tell_held_back(network, results, options)
    if model:
        outcome = exports.patched_model(network, results, model, **options)
        _tell_patched(outcome, model, len(network.branch))
        both = (patched, outcome.content), (changes, exports.list_changes(outcome.changes).encode())
        contents |= {path: content for path, content in both if path}
    for path, content in contents.items():
        write_whole(path, content)
        if path != STDOUT:
            err.print(f"Wrote {path}")


def _from_service(
    url: str, method: str | None, token_file: Path | None, ca_file: Path | None
) -> tuple[Results, Results | None]:
    secret: Any = None if token_file else os.environ.get("LINECAL_HTTP__TOKEN") or None
    token = HttpSettings(token=secret, token_file=token_file).read_token()
    document = client.fetch(url, method, token, ca_file)
    results = client.as_results(document, url)
    if document.get("stale"):
        err.print(f"note: these results are stale: their data end at {results.end}.")
    if document.get("complete") is False:
        err.print(
            "note: the service has only part of its latest solve, so some entries are older or missing."
        )
    try:
        return results, client.as_results(client.fetch(url, "suspects", token, ca_file), url)
    except client.Refused as error:
        if error.status not in (404, 503):  # the service does not run that method, or has no result yet
            raise
        return results, None


def _from_file(path: Path, method: str | None) -> tuple[Results, Results | None]:
    document = client.read_json(path)
    documents = document.get("results", document) if isinstance(document, dict) else document
    listed = documents if isinstance(documents, list) and documents else [documents]
    found = {each.method: each for each in (client.as_results(entry, path) for entry in listed)}
    if method and method not in found:
        raise InputError(
            f"{path}: has results of {', '.join(found)}, and none of {method}. Choose one of those."
        )
    return found[method or next(iter(found))], found.get("suspects")


def _corrections(path: Path) -> Results:
    document = client.read_json(path)
    suspects = document.get("suspects") if isinstance(document, dict) else None
    if isinstance(suspects, list) and all(isinstance(entry, dict) for entry in suspects):
        lines = [{"status": "ok"} | entry for entry in suspects]
        empty: dict[str, Any] = {"start": None, "end": None, "frames": 0, "channels": [], "findings": []}
        document = empty | {"schema": document.get("schema", 1), "method": "suspects", "lines": lines}
    return client.as_results(document, path)


def _tell_held_back(network: Network, results: Results, options: exports.Options) -> None:
    chosen = exports.Selection(network, results, **options).lines
    held = [
        "suspect" if line.status == "suspect" and not options["suspect"] else "undetermined"
        for line in results.lines
        for name in PARAMETERS
        if getattr(line, name) and name not in chosen[line.id]
    ]
    for cause in sorted(set(held)):
        err.print(
            f"note: line parameters held back as {cause}: {held.count(cause)}. --include-{cause} gives them."
        )


def _tell_patched(outcome: exports.Patched, model: Path, branches: int) -> None:
    listed = [
        f"  {change.model_branch} {change.parameter}: {change.old:.6g} to {change.new.value:.6g}"
        + ("" if change.percent is None else f" ({change.percent:+.1f}%)")
        for change in outcome.changes
    ]
    unmatched = [f"  {name}: {reason}" for name, reason in outcome.unmatched.items()]
    if len(unmatched) == branches:
        raise InputError(
            f"{model}: none of the network's branches is in it. Use the model's branch ids, or its bus "
            "numbers or names, in the network file.\n" + "\n".join(unmatched[:5])
        )
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = ["  ... --changes FILE lists them all."]
    err.print("\n".join([f"Values that change in {model}: {len(outcome.changes)}", *listed]))
    if unmatched:
        err.print("\n".join([f"Branches not found in it: {len(unmatched)}", *unmatched]))
    for note in outcome.notes:
        err.print(f"note: {note}.")
