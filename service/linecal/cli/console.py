"""Where commands write. With --json, standard output holds the document and nothing else."""

import codecs
import io
import json
import sys
from typing import Any

from rich.console import Console

# Names come from PDCs and files, so square brackets and colons in them are never markup.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)

_SPELT = {"±": "+/-", "∓": "-/+", "Ω": "ohm", "°": " deg", "µ": "u", "√": "sqrt ", "×": "x", "−": "-"}


def spell_what_cannot_be_encoded() -> None:
    """Output that Windows redirects to a file is in a code page, which has no Ω."""
    codecs.register_error("linecal.spelt", _spelt)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="linecal.spelt")


def _spelt(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letters = error.object[error.start : error.end]
    return "".join(_SPELT.get(each, ascii(each)[1:-1]) for each in letters), error.end


def print_json(document: Any) -> None:
    sys.stdout.write(json.dumps(document, allow_nan=False, indent=1) + "\n")
