"""Columns that say whether a row is to be trusted."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from linecal.formats.recordings.numbers import as_floats, is_text
from linecal.model.arrays import Bools, Floats

CAUSES = {
    "status": "bad_status",
    "error": "bad_status",
    "locked": "unsynchronised",
    "missing": "marked_missing",
}

_BAD_BITS = 0xE000  # C37.118's STAT: data error, test mode, not synchronised
_TRIGGER, _TRIGGER_BITS = 0x0800, 0x080F
_GOOD = re.compile(r"good.*|ok(ay)?|normal|valid|locked|sync(ed|hroni[sz]ed)?|no ?errors?|none|-|")
_YES = re.compile(r"true|t|yes|y|on|wahr|vrai|vero|verdadero|verdadeiro|sim|si|ja|oui")
_NO = re.compile(r"false|f|no|n|off|falsch|faux|falso|nao|não|nein|non")


def flag_numbers(cells: pa.Array, role: str) -> Floats:
    """A flag as a number; NaN where it is empty."""
    if not is_text(cells):
        return as_floats(cells)
    words = cells.dictionary_encode()
    numbers = [_number(word.strip(" '\"").lower(), role) for word in words.dictionary.to_pylist()]
    return np.asarray(np.array([*numbers, np.nan])[words.indices.fill_null(-1).to_numpy()])


def _number(word: str, role: str) -> float:
    if word in ("", "nan", "null"):
        return np.nan
    if re.fullmatch(r"-?\d+([.,]0*)?", word):
        return float(word.replace(",", "."))
    if _YES.fullmatch(word) or _NO.fullmatch(word):
        return float(bool(_YES.fullmatch(word)))
    if role == "status" and re.fullmatch(r"0x[0-9a-f]{1,8}|[0-9a-f]{2} ?[0-9a-f]{2}h?", word):
        return int(word.replace(" ", "").removesuffix("h"), 16)
    if _GOOD.fullmatch(word):
        return float(role == "locked")
    return 0 if role == "locked" else _BAD_BITS


def usual_word(counts: Counter[float]) -> float:
    """The commonest status that reports no error."""
    return next((word for word, _ in counts.most_common() if not int(word) & _BAD_BITS), 0.0)


def flagged(numbers: Floats, role: str, usual: float) -> Bools:
    """Exports do not say how their status is coded: 0, 1 and 192 all mean good somewhere.

    So a status passes if it is the usual one, or differs from it only as a PMU's trigger makes it.
    """
    if role == "locked":
        return np.asarray(numbers == 0)
    if role != "status":
        return np.asarray(np.nan_to_num(numbers) != 0)
    words, base = np.nan_to_num(numbers, nan=usual).astype(np.int64), int(usual)
    triggered = ((words | base) & _TRIGGER != 0) & ((words ^ base) & ~_TRIGGER_BITS == 0)
    return np.asarray((words != base) & ~triggered)
