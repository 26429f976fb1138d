"""Running the command in the test's own process, which spares each run the imports; and its input files."""

import io
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import tomlkit

from linecal.cli.main import main
from linecal.model.time import to_iso
from tests.support.historians import write_csv


def run(*arguments):
    stdout, stderr, code = io.StringIO(), io.StringIO(), 0
    with (
        patch("sys.argv", ["linecal", *map(str, arguments)]),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    return SimpleNamespace(code=code, stdout=stdout.getvalue(), stderr=stderr.getvalue())


def save_network(folder, network):
    (folder / "network.toml").write_text(tomlkit.dumps(network.to_document()))
    return folder / "network.toml"


def save_recording(path, block):
    header = ["time", *(f"{name}.{part}" for name in block.channels for part in ("re", "im"))]
    cells = block.values.copy(order="C").view(float).tolist()
    return write_csv(
        path, [header, *([to_iso(t), *row] for t, row in zip(block.time_us, cells, strict=True))]
    )
