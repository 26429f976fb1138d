"""The exports, as downloads."""

import re
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Response

from linecal.formats import exports
from linecal.model.errors import InputError
from linecal.runtime.board.snapshot import Snapshot
from linecal.web.desk import Desk, LastMade, MethodName

_MEDIA_TYPES = {
    "report.html": "text/html",
    "parameters.csv": "text/csv",
    "factors.csv": "text/csv",
    "changes.csv": "text/csv",
    "model": "application/octet-stream",
}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox"
_ANSWERS: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "The file. Headers Linecal-End, Linecal-Age-Seconds and Linecal-Stale give its age.",
        "content": {media_type: {} for media_type in _MEDIA_TYPES.values()},
    },
    409: {"description": "The file of `[http] grid_model` cannot be patched; `detail` says why."},
}


def offered(desk: Desk) -> list[str]:
    return [name for name in _MEDIA_TYPES if name != "model" or desk.service.http.grid_model]


def add_routes(api: APIRouter, desk: Desk) -> None:
    last = LastMade()

    @api.get("/exports/{name}", response_class=Response, responses=_ANSWERS)
    def export(
        name: str,
        method: MethodName = "",
        include_undetermined: Annotated[bool, Query(description="Undetermined values too.")] = False,
        include_suspect: Annotated[bool, Query(description="Lines with wiring faults too.")] = False,
    ) -> Response:
        """report.html, parameters.csv, factors.csv, changes.csv, or `model`: your own, patched."""
        if name not in offered(desk):
            remedy = "Set `[http] grid_model`." if name == "model" else f"Use {', '.join(offered(desk))}."
            raise HTTPException(404, f"There is no export {name!r}. {remedy}")
        snapshot = desk.snapshot(method)
        request = (name, snapshot, desk.board.latest("suspects"), include_undetermined, include_suspect)
        try:
            # The model's file may change at any time, so that export is never reused.
            content = last.get(object() if name == "model" else request, lambda: _made(desk, *request))
        except InputError as error:
            raise HTTPException(409, str(error)) from None
        model = desk.service.http.grid_model
        if name == "model" and model:
            saved_as = re.sub(r"[^\w.-]", "_", f"{model.stem}-patched{model.suffix}", flags=re.ASCII)
        else:
            saved_as = f"linecal-{name}"
        origin = desk.origin(snapshot)
        headers = {
            "Content-Disposition": f'attachment; filename="{saved_as}"',
            "Content-Security-Policy": _POLICY,
            "Linecal-End": origin["end"],
            "Linecal-Age-Seconds": origin["age_s"],
            "Linecal-Stale": str(origin["stale"]).lower(),
        }
        known = {key: str(value) for key, value in headers.items() if value is not None}
        return Response(content, headers=known, media_type=_MEDIA_TYPES[name])


def _made(
    desk: Desk, name: str, snapshot: Snapshot, suspects: Snapshot | None, undetermined: bool, suspect: bool
) -> bytes:
    network, results, model = desk.network, snapshot.results(), desk.service.http.grid_model
    corrections = suspects.results() if suspects else None
    options = exports.Options(corrections=corrections, undetermined=undetermined, suspect=suspect)
    if name == "model" and model:
        return exports.patched_model(network, results, model, **options).content
    writers = {
        "report.html": exports.html_report,
        "parameters.csv": exports.parameters_csv,
        "factors.csv": exports.factors_csv,
        "changes.csv": exports.changes_csv,
    }
    return writers[name](network, results, **options).encode()
