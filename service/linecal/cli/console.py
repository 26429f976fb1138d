"""Where commands write. With --json, standard output holds the document and nothing else."""

import json
import sys
from typing import Any

from rich.console import Console

# Names come from PDCs and files, so square brackets and colons in them are never markup.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)


def print_json(document: Any) -> None:
    sys.stdout.write(json.dumps(document, allow_nan=False, indent=1) + "\n")
