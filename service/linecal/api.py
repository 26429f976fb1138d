"""What `import linecal` offers."""

import logging
from collections.abc import Iterable
from pathlib import Path

from linecal.estimators import registry
from linecal.formats.recordings import ReadOptions, main_file, read_recording
from linecal.formats.recordings.survey import Survey
from linecal.model.errors import InputError
from linecal.model.network import Network
from linecal.model.network_file import load_network
from linecal.model.results import Results
from linecal.pipeline.files import Selection, run_recordings, window_settings

__all__ = ["InputError", "Network", "Results", "estimate", "load_network"]

log = logging.getLogger(__name__)


def estimate(
    network: Network,
    files: Path | str | Iterable[Path | str],
    *,
    method: str = registry.DEFAULT,
    select: Selection = "all",
) -> Results:
    """What `linecal estimate` gives for these recordings.

    What the command refuses raises InputError, and its notes are logged.
    """
    if select not in ("all", "minute"):
        raise InputError(f"select is {select!r}; use 'all' or 'minute'.")
    given = [files] if isinstance(files, Path | str) else files
    paths = {path.absolute(): path for path in map(main_file, map(Path, given))}.values()
    survey, settings = Survey(network, log.info), window_settings(select)
    options = survey.informed(ReadOptions())
    recordings = [survey.watch(read_recording(path, options, note=log.info)) for path in paths]
    run = run_recordings(network, recordings, [method], settings)
    survey.tell_findings()
    for text in survey.notes(run.results[method], run.reports, settings):
        log.info(text)
    return run.results[method]
