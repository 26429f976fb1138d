"""Results from a file, or from a running service."""

import json
import ssl
import urllib.error
import urllib.request
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

from pydantic import ValidationError

from linecal.model.errors import InputError
from linecal.model.results import SCHEMA, Results

_ROUTE = "/api/v1/results"
_TIMEOUT_S = 30


class Refused(InputError):
    """The service answered, but not with results."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would carry the token to another host."""

    def redirect_request(self, *_: Any) -> None:
        return None


def fetch(url: str, method: str | None = None, token: str | None = None, ca_file: Path | None = None) -> Any:
    """The results document of the service at `url`, which may or may not end in the route."""
    try:
        parts = urlsplit(url)
        if "@" in parts.netloc:
            raise InputError("the URL must hold no user or password; give the token with --token-file.")
        query = urlencode({"method": method}) if method else parts.query
        address = parts._replace(
            path=parts.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE, query=query
        ).geturl()
        handlers = [urllib.request.ProxyHandler({}), _NoRedirects()]
        if parts.scheme == "https":
            handlers.append(urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca_file)))
        request = urllib.request.Request(
            address, headers={"Authorization": f"Bearer {token}"} if token else {}
        )
        with urllib.request.build_opener(*handlers).open(request, timeout=_TIMEOUT_S) as answer:
            content = answer.read()
    except urllib.error.HTTPError as error:
        with error:
            raise Refused(f"{url} answers {error.code}: {_detail(error)}", error.code) from None
    except InputError:
        raise
    except (OSError, ValueError, HTTPException) as error:
        reason = getattr(error, "reason", error)
        raise InputError(
            f"{url} cannot be reached ({reason}). Check the address, and that linecal runs there."
        ) from None
    return _parsed(content, url)


def _detail(error: urllib.error.HTTPError) -> str:
    if error.code == 401:
        return "it wants a token. Set LINECAL_HTTP__TOKEN, or give --token-file."
    try:
        return "".join(filter(str.isprintable, str(json.loads(error.read())["detail"])))
    except (OSError, ValueError, LookupError, TypeError, HTTPException):
        return "it is no linecal service. Give the address of the service's page."


def read_json(path: Path) -> Any:
    try:
        return _parsed(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def _parsed(content: bytes, origin: object) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{origin}: is not JSON ({error}). Save results with `linecal estimate --json`."
        ) from None


def as_results(document: Any, origin: object) -> Results:
    schema = document.get("schema") if isinstance(document, dict) else None
    if isinstance(schema, int) and schema > SCHEMA:
        raise InputError(f"{origin}: has schema {schema}, and this release reads {SCHEMA}; upgrade linecal.")
    try:
        results = Results.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the whole"
        raise InputError(
            f"{origin}: is no results document ({place}: {fault['msg']}). Save one with `estimate --json`."
        ) from None
    if any("x_pu" in line for line in document["lines"]):
        raise InputError(f"{origin}: is in per unit. Ask the service again without unit=pu.")
    return results
