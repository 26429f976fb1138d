"""/healthz, /readyz and /metrics: what every stage serves."""

from collections.abc import Callable

from prometheus_client import generate_latest
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

RETRY = {"Retry-After": "5"}
_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"


def health_routes(
    obstacle: Callable[[], str | None], more_metrics: Callable[[], bytes] = bytes
) -> list[Route]:
    """`obstacle` says why the process is not ready, if it is not."""

    async def healthz(_: Request) -> Response:
        return JSONResponse({"status": "ok"})

    async def readyz(_: Request) -> Response:
        if detail := obstacle():
            return JSONResponse({"status": "waiting", "detail": detail}, 503, RETRY)
        return JSONResponse({"status": "ready"})

    async def metrics(_: Request) -> Response:
        text = await run_in_threadpool(lambda: generate_latest() + more_metrics())
        return Response(text, media_type=_EXPOSITION)

    return [Route("/healthz", healthz), Route("/readyz", readyz), Route("/metrics", metrics)]


def starting(ready: Callable[[], bool]) -> str | None:
    return None if ready() else "The stages are starting, or are held up; the log names any fault."


def health_app(ready: Callable[[], bool]) -> Starlette:
    return Starlette(routes=health_routes(lambda: starting(ready)))
