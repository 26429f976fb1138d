"""Running the command as a user does."""

import socket
import subprocess
import sys

LINECAL = [sys.executable, "-m", "linecal"]


def linecal(*arguments, timeout=120, **options):
    return subprocess.run(
        [*LINECAL, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
