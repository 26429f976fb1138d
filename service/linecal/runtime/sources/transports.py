"""Calling a device by TCP, TLS or UDP, and calling again when it fails."""

import asyncio
import os
import random
import ssl
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from linecal.model.sources import Endpoint
from linecal.runtime.sources.link import Link, Source
from linecal.runtime.sources.listeners import DatagramPort, serve_connections
from linecal.runtime.sources.pumps import READ_BYTES, Datagrams, pump, sender

_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 10.0


async def run_sources(sources: Sequence[Source]) -> None:
    """Until cancelled. Sources that listen on one address share its socket."""
    jobs: list[Coroutine[Any, Any, object]] = [asyncio.Event().wait()]
    listeners: dict[Endpoint, list[Source]] = defaultdict(list)
    ports: dict[Endpoint, DatagramPort] = {}
    for source in sources:
        endpoint, port = source.settings.endpoint, None
        address = source.settings.data_endpoint or endpoint
        if address.listens and address.protocol == "udp":
            port = ports.setdefault(address, DatagramPort(address))
            port.sources.append(source)
        if not endpoint.listens:
            jobs.append(_keep_calling(source, port))
        elif port is None:
            listeners[endpoint].append(source)
    jobs += [_keep_listening(port.sources, port.serve) for port in ports.values()]
    jobs += [_keep_listening(group, partial(serve_connections, group)) for group in listeners.values()]
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _keep_listening(sources: Sequence[Source], serve: Callable[[], Awaitable[None]]) -> None:
    delay_s = _FIRST_RETRY_S
    while True:
        try:
            await serve()
        except OSError as error:
            message = f"cannot listen ({_words(error)}); check the address, and that the port is free"
            for source in sources:
                source.sink.trouble("listen", message)
        delay_s = await _back_off(delay_s)


async def _keep_calling(source: Source, port: DatagramPort | None) -> None:
    delay_s = _FIRST_RETRY_S
    while True:
        async with AsyncExitStack() as stack:
            try:
                async with asyncio.timeout(source.settings.timeout_s):
                    link, listen = await _call(source, stack)
            except OSError as error:
                hint = "ca_file and the host's name" if isinstance(error, ssl.SSLError) else "its address"
                source.sink.trouble("connect", f"cannot be reached ({_words(error)}); check {hint}")
            else:
                stack.callback(link.close)
                if port is not None:
                    stack.enter_context(port.feeding(source, link))
                source.sink.trouble("link", await listen())
                if link.delivered:
                    delay_s = _FIRST_RETRY_S
        delay_s = await _back_off(delay_s)


async def _call(source: Source, stack: AsyncExitStack) -> tuple[Link, Callable[[], Awaitable[str]]]:
    """The link, and what reads it until it fails and then says why."""
    endpoint = source.settings.endpoint
    if endpoint.protocol != "udp":
        reader, writer = await asyncio.open_connection(
            endpoint.host, endpoint.port, ssl=source.tls, limit=READ_BYTES
        )
        stack.callback(writer.transport.abort)
        link = Link(source, "", sender(writer), address=(writer.get_extra_info("peername") or [""])[0])
        return link, partial(pump, link, reader)
    datagrams = await Datagrams.open(endpoint)
    stack.callback(datagrams.close)
    link = Link(source, "", datagrams.send, address=datagrams.peer)

    async def listen() -> str:
        while not link.silent:
            link.tick()
            for data, _ in await datagrams.read():
                link.feed(data, datagram=True)
        return link.why_silent()

    return link, listen


async def _back_off(delay_s: float) -> float:
    # Spread out, so that many sources do not all call a restarted concentrator at once.
    await asyncio.sleep(delay_s * random.uniform(0.5, 1))
    return min(2 * delay_s, _LONGEST_RETRY_S)


def _words(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'verify_message', None) or error.reason}"
    if error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return error.strerror or str(error) or "no answer"
