"""`linecal inspect`: what a stream, a capture or a recording holds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from linecal.c37118.events import Configured, Data, Event
from linecal.cli.console import out, print_json
from linecal.cli.inspect_summary import Document, Summary
from linecal.cli.reading import open_recordings, print_note
from linecal.cli.tables import print_table
from linecal.cli.usage.shared import require_positive
from linecal.formats.captures import capture_events, is_capture, nothing_in
from linecal.formats.recordings import ReadOptions, main_file
from linecal.model.errors import InputError
from linecal.runtime.sources.watching import source_settings, watch

_UNITS = {"v": "V", "i": "A"}
_COUNTED_IN_FRAMES = ("late", "duplicate", "stray", "missing")
_COUNTED_IN_ROWS = ("bad_time", "broken_row", "cut_off_row", "unplaced_row", "unnamed_row")


def command(
    sources: list[str],
    options: ReadOptions,
    json: bool,
    record: Path | None,
    seconds: float,
    idcode: int | None,
    timeout: float | None,
    data_url: str | None,
    interface: str | None,
    config_frame: Literal["auto", "cfg2", "cfg3"],
    ca_file: Path | None,
    cert_file: Path | None,
    key_file: Path | None,
) -> None:
    require_positive("--seconds", seconds)
    require_positive("--timeout", timeout)
    distinct = {each if "://" in each else main_file(Path(each)).absolute(): each for each in sources}
    if record is not None and len(distinct) > 1:
        raise InputError("--record saves one source. Give one, or leave it out.")
    link = {"idcode": idcode, "timeout_s": timeout, "data_url": data_url, "interface": interface}
    files = {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
    keys = link | files | {"config_frame": config_frame, "config_file": options.config_file}
    documents = {source: _inspect(source, options, record, seconds, keys) for source in distinct.values()}
    streams = [
        stream | {"source": source} if len(documents) > 1 else stream
        for source, document in documents.items()
        for stream in document["streams"]
    ]
    if json:
        print_json({"streams": streams, "junk_bytes": sum(each["junk_bytes"] for each in documents.values())})
    else:
        for stream in streams:
            _print_stream(stream)


def _inspect(
    source: str, options: ReadOptions, record: Path | None, seconds: float, link_keys: dict[str, Any]
) -> Document:
    summary, path = Summary(), Path(source)
    if "://" in source:
        settings = source_settings(source, **link_keys)
        with _recording(record, summary.take) as take, suppress(KeyboardInterrupt):
            watch(settings, seconds, take)
    elif is_capture(path):
        with _recording(record, summary.take) as take:
            for peer, event in capture_events(path, note=print_note, config_file=options.config_file):
                take(peer, event)
    elif record is not None:
        raise InputError(f"{source}: --record takes a URL or a capture, and this is neither. Leave it out.")
    elif ":" in path.name and not path.exists():
        raise InputError(f"{source}: is no file. For a device, write a URL such as tcp://192.0.2.10:4712.")
    else:
        with open_recordings([path], options) as (blocks,):
            for block in blocks:
                summary.take_block(block)
    document = summary.document()
    if not any(stream["pmus"] for stream in document["streams"]):
        raise InputError("no frame had come yet.") if "://" in source else nothing_in(path, summary.reasons)
    for reason in summary.reasons:
        print_note(f"{source}: {reason}.")
    return document


@contextmanager
def _recording(
    path: Path | None, then: Callable[[str, Event], None]
) -> Iterator[Callable[[str, Event], None]]:
    """Passes events on, and writes each stream's frames behind their configuration."""
    if path is None:
        yield then
        return
    written: dict[int, bytes] = {}

    def take(peer: str, event: Event) -> None:
        if isinstance(event, Configured | Data):
            if isinstance(event, Configured) or written.get(event.idcode) != event.config_frames:
                file.write(event.config_frames)
                written[event.idcode] = event.config_frames
            file.write(event.frames if isinstance(event, Data) else b"")
        then(peer, event)

    try:
        with path.open("xb") as file:
            try:
                yield take
            finally:
                if not written:
                    path.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Give --record a new file.") from None


def _print_stream(stream: Document) -> None:
    name = stream["sender"] if stream["idcode"] is None else f"IDCODE {stream['idcode']}"
    if stream["idcode"] is not None and stream["sender"]:
        name += f" from {stream['sender']}"
    if stream["idcode"] is not None and "source" in stream:
        name += f" in {stream['source']}"
    facts = [f"{stream['data_frames']:,} frames"]
    facts += [f"{stream['rate']:g} a second"] if stream["rate"] else []
    facts += [stream["config"]] if "config" in stream else []
    out.print(f"{name}: {', '.join(facts)}", style="bold", soft_wrap=True)
    if stream["header"]:
        out.print(stream["header"], soft_wrap=True)
    if stream["last"]:
        out.print(f"From {stream['first']['time']} to {stream['last']['time']}", soft_wrap=True)
    last = stream["last"] or {}
    stations, channels = [], []
    # After a change of configuration with no frame since, the last frame's PMUs are others.
    fits = len(last.get("frequency_hz", ())) == len(stream["pmus"])
    for place, pmu in enumerate(stream["pmus"]):
        hz = last["frequency_hz"][place] if fits else None
        state = last["status"][place] if fits and "status" in last else "-"
        counts = [str(len(pmu.get(kind, ()))) for kind in ("phasors", "analogs", "digitals")]
        idcode = "-" if pmu["idcode"] is None else str(pmu["idcode"])
        stations.append([pmu["station"], state, idcode, *counts, "-" if hz is None else f"{hz:.3f}"])
        channels += [
            _channel(phasor, last.get("phasors", {}).get(phasor["name"])) for phasor in pmu["phasors"]
        ]
    if stations:
        print_table(
            "Stations", ["Station", "Status"], ["IDCODE", "Phasors", "Analogs", "Digitals", "Hz"], stations
        )
        print_table("Channels, in the last frame", ["Channel"], ["Magnitude", "Angle (deg)"], channels)
    rows = [[cause, "frames", f"{count:,}"] for cause, count in stream["rejected"].items()]
    for cause, count in sorted(stream["left_out"].items(), key=lambda each: -each[1]):
        what = "frames" if cause in _COUNTED_IN_FRAMES else "rows" if cause in _COUNTED_IN_ROWS else "values"
        rows.append([cause, what, f"{count:,}"])
    if rows:
        print_table("Left out", ["Cause", "Of"], ["Count"], rows)
    out.print("" if rows else "\nNothing is left out.\n")


def _channel(phasor: Document, value: list[float] | None) -> list[str]:
    name = phasor["name"] + " (calibrated by the PMU)" * phasor.get("calibrated", False)
    if value is None:
        return [name, "-", "-"]
    return [name, f"{value[0]:,.2f} {_UNITS.get(phasor['kind'], ' ')}", f"{value[1]:.3f}"]
