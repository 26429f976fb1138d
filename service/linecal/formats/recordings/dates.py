"""Dates, minutes and zones as people and their locales spell them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from linecal.formats.recordings.headings import folded

# The beginnings of the months' names in English and the main languages of Europe and the Americas.
_MONTHS = (
    "jan|gen|ene|sty|oca|янв",
    "feb|fev|lut|фев",
    "mar|mrz|mrt|maa|мар",
    "apr|abr|avr|kwi|апр",
    "may|mai|mag|mei|maj|ма[ия]",
    "jun|giu|juin|cze|июн",
    "jul|lug|juil|lip|июл",
    "aug|ago|aou|sie|авг",
    "sep|set|wrz|сен",
    "oct|ott|okt|out|paz|окт",
    "nov|lis|ноя",
    "dec|dic|dez|des|gru|дек",
)
# Only abbreviations that mean one thing: CST, IST and BST do not.
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "brt": -3,
    "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9, "aest": 10, "aedt": 11,
}  # fmt: skip
MINUTE = re.compile(r"(.*?)T?(\d\d?):(\d\d)\|\s*(?:([ap])\.? ?m\b\.?)?(.*)", re.I)
"""A stamp whose seconds are replaced by a bar: date, hour, minute, half of the day, and the rest."""
ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+])(\d\d?)(?:[:h]?(\d\d))?", re.I)


def zone_of(text: str) -> tzinfo | None:
    """From `Z`, `CET`, `-03:00`, `UTC+1` or `Europe/Rome`."""
    text = text.strip(" ()[]").replace("−", "-")
    if text.lower() in _ZONE_HOURS:
        hours = _ZONE_HOURS[text.lower()]
        return timezone(timedelta(hours=hours)) if hours else UTC
    if found := _OFFSET.fullmatch(text):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(offset if found[1] == "+" else -offset) if offset <= timedelta(hours=14) else None
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(text) if "/" in text else None
    return None


def readings_of(text: str) -> dict[str, date]:
    """Every date that the text could mean, by the order of day, month and year that gives it."""
    words = re.findall(r"\d+|[^\W\d_]+", folded(text))
    numbers = [word for word in words if word.isdecimal()]
    months = [k + 1 for word in words for k, names in enumerate(_MONTHS) if re.match(names, word)]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) == 2 and months:
        # The last name, since a weekday before it may begin as a month does: martes, mardi.
        numbers.insert(1, str(months[-1]))
        orders = ["ymd"] if len(numbers[0]) == 4 else ["dmy"]
    elif len(numbers) != 3:
        return {}
    elif len(numbers[0]) == 4:
        orders = ["ymd"]
    elif len(numbers[2]) == 4:
        orders = ["dmy"] if re.search(r"\d\.\s?\d", text) else ["dmy", "mdy"]
    else:
        orders = ["dmy", "mdy", "ymd"]
    readings = {}
    for order in orders:
        field = dict(zip(order, (int(number[:5]) for number in numbers), strict=True))
        year = field["y"] + (0 if field["y"] > 99 else 2000 if field["y"] < 70 else 1900)
        with suppress(ValueError):
            readings[order] = date(year, field["m"], field["d"])
    if len(orders) == 1 and readings:  # it is the same date whatever the file's order
        return dict.fromkeys(("dmy", "mdy", "ymd"), readings[orders[0]])
    return readings


def date_and_rest(found: re.Match[str]) -> tuple[str, str]:
    before, after = found[1].strip(" ,_-"), found[5].strip()
    if not before and readings_of(after):
        return after, ""
    if re.fullmatch(r"\d{4}", after):  # Mon Jul 1 07:00:00 2019
        return f"{before} {after}", ""
    return before, after


def days_in(minutes: Iterable[str]) -> dict[str, dict[str, date]]:
    texts = {date_and_rest(found)[0]: None for found in map(MINUTE.fullmatch, minutes) if found}
    return {text: readings for text in texts if (readings := readings_of(text))}


def distinct_orders(days: dict[str, dict[str, date]]) -> list[str]:
    """The orders that fit every date, but for those that only repeat another's reading."""
    meanings: dict[tuple[date, ...], str] = {}
    for order in ORDER_WORDS:
        if all(order in readings for readings in days.values()):
            meanings.setdefault(tuple(readings[order] for readings in days.values()), order)
    return list(meanings.values())
