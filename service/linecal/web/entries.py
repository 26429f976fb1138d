"""Routes for one line or channel: its latest result and its history."""

import json
import re
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.routing import Match
from starlette.types import Scope

from linecal.model.time import from_iso, to_iso
from linecal.runtime.board import history
from linecal.web.desk import BaseMva, Desk, MethodName, Unit, answer, encoded
from linecal.web.health import RETRY
from linecal.web.per_unit import in_per_unit
from linecal.web.shapes import Age, ChannelAnswer, HistoryAnswer, LineAnswer

Id = Annotated[str, Path(description="As in the network file. Slashes may be left as they are.")]
Time = Annotated[
    str | None,
    Query(
        description="A bound on the points' `end`, itself included. ISO 8601; UTC unless it names a zone.",
        json_schema_extra={"format": "date-time"},
    ),
]
Step = Annotated[history.Step, Query(description="Every result, or the first of each hour or day.")]
Order = Annotated[Literal["asc", "desc"], Query(description="Oldest or newest first.")]
Limit = Annotated[int, Query(ge=1, le=10_000, description="The most points on a page.")]

_SUFFIX = "/history"


class _AnyText(PathConvertor):
    regex = "(?s:.+)"


register_url_convertor("text", _AnyText())


def add_routes(api: APIRouter, desk: Desk) -> None:
    async def latest(kind: str, name: str, method: str, base_mva: float | None) -> Response:
        await desk.require(kind, name)
        snapshot = desk.snapshot(method)
        if name not in snapshot.items[kind]:
            raise HTTPException(503, f"The {kind} {name!r} has no result yet; the next solve has it.", RETRY)
        body = snapshot.items[kind][name].body
        if base_mva:
            body = encoded(in_per_unit(json.loads(body), desk.network, name, base_mva))
        return answer(body, desk.origin(snapshot, kind, name))

    def page(
        kind: str, name: str, method: str, query: history.Query, url: Any, mva: float | None
    ) -> Response:
        found = desk.board.history.read(kind, method, name, query)
        points = [in_per_unit(point, desk.network, name, mva) if mva else point for point in found.points]
        following = None
        if found.last_us is not None:
            bound, step = ("end", -1) if query.newest_first else ("start", 1)
            following = "?" + urlencode({**url, bound: to_iso(found.last_us + step)})
        snapshot = desk.board.latest(method)
        origin = desk.origin(snapshot, kind, name) if snapshot else desk.age(None, None)
        age = {key: origin[key] for key in Age.model_fields}
        return answer(encoded({"id": name, "method": method, **age, "points": points, "next": following}))

    def past(kind: str) -> Callable[..., Coroutine[Any, Any, Response]]:
        async def route(
            request: Request,
            id: Id,
            method: MethodName = "",
            start: Time = None,
            end: Time = None,
            step: Step = "all",
            order: Order = "asc",
            limit: Limit = 1000,
            unit: Unit = "ohm",
            base_mva: BaseMva = 100,
        ) -> Response:
            """Past results by time range, a page at a time."""
            await desk.require(kind, id)
            query = history.Query(*_span(start, end), limit, step, order == "desc")
            mva = base_mva if unit == "pu" and kind == "line" else None
            return await run_in_threadpool(
                page, kind, id, desk.method(method), query, request.query_params, mva
            )

        return route

    for kind in ("line", "channel"):
        api.add_api_route(
            f"/{kind}s/{{id:text}}{_SUFFIX}",
            past(kind),
            name=f"{kind}_history",
            response_model=HistoryAnswer,
            route_class_override=_history_route(desk, kind),
        )

    @api.get("/lines/{id:text}", response_model=LineAnswer)
    async def line(id: Id, method: MethodName = "", unit: Unit = "ohm", base_mva: BaseMva = 100) -> Response:
        """The latest result of one line or transformer."""
        return await latest("line", id, method, base_mva if unit == "pu" else None)

    @api.get("/channels/{id:text}", response_model=ChannelAnswer)
    async def channel(id: Id, method: MethodName = "") -> Response:
        """The latest correction factor of one channel."""
        return await latest("channel", id, method, None)


def _history_route(desk: Desk, kind: str) -> type[APIRoute]:
    class HistoryRoute(APIRoute):
        """Stands aside for an id that itself ends in "/history".

        Where both X and X/history are ids, an encoded slash means the entry and a plain one the history.
        """

        def matches(self, scope: Scope) -> tuple[Match, Scope]:
            match, child = super().matches(scope)
            if match is not Match.NONE:
                name, ids = child["path_params"]["id"], desk.ids[kind]
                plain = scope["raw_path"].endswith(_SUFFIX.encode())
                if name + _SUFFIX in ids and not (plain and name in ids):
                    return Match.NONE, {}
            return match, child

    return HistoryRoute


def _span(start: str | None, end: str | None) -> tuple[int, int]:
    first = history.Query.first_us if start is None else _instant("start", start)
    last = history.Query.last_us if end is None else _instant("end", end)
    if first > last:
        raise HTTPException(422, "start is after end; swap them.")
    return first, last


def _instant(parameter: str, text: str) -> int:
    try:
        # A zone's plus sign arrives as a space unless it was encoded.
        return from_iso(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text.upper()))
    except ValueError:
        raise HTTPException(422, f"{parameter}: {text!r} is no time; write 2026-01-31T12:00:00Z.") from None
