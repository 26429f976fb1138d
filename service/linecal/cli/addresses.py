"""Addresses that are given where a file may stand."""

import re
from pathlib import Path

from linecal.model.errors import InputError


def refuse_bare_address(source: str, scheme: str) -> None:
    if re.fullmatch(r"[^/\\]+:\d+", source) and not Path(source).exists():
        raise InputError(f"{source}: is no file. For an address, write a URL such as {scheme}://{source}.")


def refuse_url(path: Path) -> None:
    if re.match(r"[a-z-]{3,}:[/\\]", str(path)) and not path.exists():
        raise InputError(
            "this command reads files, and was given a URL. "
            "Save a stream with `linecal inspect URL --record FILE.c37 --seconds 600`, and give that file."
        )
