"""Logs on standard error: one line an event, as JSON or as text. Pass fields with `extra=`."""

import json as json_module
import logging
import sys
from datetime import UTC, datetime
from typing import Any

from linecal.model.errors import InputError

LEVELS = ("debug", "info", "warning", "error")

# These libraries report every retry and request. The service reports an outage once, in its own words.
_LIBRARY_LEVELS = {"aiokafka": logging.CRITICAL, "uvicorn": logging.ERROR, "asyncio": logging.ERROR}
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


def configure(level: str | int = "info", json: bool = False) -> None:
    """Send the process's logs to standard error. A second call replaces the first."""
    if isinstance(level, str):
        if level.lower() not in LEVELS:
            raise InputError(f"there is no log level {level!r}; use one of {', '.join(LEVELS)}")
        level = logging.getLevelNamesMapping()[level.upper()]
    handler = _StandardError()
    handler.setFormatter(_Json() if json else _Text())
    root = logging.getLogger()
    root.handlers = [*(old for old in root.handlers if not isinstance(old, _StandardError)), handler]
    root.setLevel(max(level, logging.WARNING))
    logging.getLogger("linecal").setLevel(level)
    for name, quiet in _LIBRARY_LEVELS.items():
        # Never DEBUG: at that level aiokafka prints its requests, SASL's among them.
        logging.getLogger(name).setLevel(logging.INFO if level <= logging.DEBUG else quiet)
    logging.captureWarnings(True)


class _StandardError(logging.Handler):
    """Looks the stream up at each event, since a live table on the terminal redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except Exception:
            self.handleError(record)


def _time(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if name not in _BUILT_IN}


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        event = {
            "time": _time(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            event["exception"] = self.formatException(record.exc_info)
        fields = {name: value for name, value in _fields(record).items() if name not in event}
        return json_module.dumps(event | fields, default=str)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = "".join(f" {name}={value}" for name, value in _fields(record).items())
        line = f"{_time(record)} {record.levelname.lower():7} {record.getMessage()}{fields}"
        # A name from a PDC must not forge a line or steer the terminal.
        line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line
