"""What `import linecal` offers."""

from collections.abc import Iterable
from pathlib import Path

from linecal.estimators import registry
from linecal.formats.recordings import read_recording
from linecal.model.errors import InputError
from linecal.model.network import Network
from linecal.model.network_file import load_network
from linecal.model.results import Results
from linecal.pipeline.files import Selection, run_recordings, window_settings

__all__ = ["InputError", "Network", "Results", "estimate", "load_network"]


def estimate(
    network: Network,
    files: Path | str | Iterable[Path | str],
    *,
    method: str = registry.DEFAULT,
    select: Selection = "all",
) -> Results:
    """What `linecal estimate` gives for these recordings. Bad input raises InputError."""
    if select not in ("all", "minute"):
        raise InputError(f"select is {select!r}; use 'all' or 'minute'.")
    paths = [files] if isinstance(files, Path | str) else files
    recordings = [read_recording(Path(path)) for path in paths]
    return run_recordings(network, recordings, [method], window_settings(select)).results[method]
