"""The error that a user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message says what is wrong, where, and what to do; commands exit with 2."""


def nearest(name: str, known: Iterable[str], count: int = 3) -> list[str]:
    """The known names most like `name`, whatever their letter case."""
    by_folded = {other.casefold(): other for other in sorted(known)}
    return [by_folded[match] for match in get_close_matches(name.casefold(), by_folded, count, 0.3)]
