"""An object in a process of its own, so that its numerics share no interpreter lock with the event loop.

The two talk over the child's standard input and output. The child ends when its input does, so it never
outlives its parent, however that dies. It may be killed at any moment: it holds nothing that cannot be
rebuilt. Pickle is safe here, since both ends are this program.

A call has two deadlines, and neither is in wall time, so a slow or crowded machine misses none: a child
that neither answers nor uses the processor is frozen, and one that uses too much of it is in a loop.
"""

import asyncio
import contextlib
import gc
import inspect
import logging
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from collections.abc import AsyncIterator, Callable
from logging.handlers import QueueHandler
from typing import IO, Any

import psutil
from prometheus_client import Counter

from linecal.model.errors import InputError
from linecal.pipeline import garbage
from linecal.runtime.damage import Unavailable

FAILURES = Counter("linecal_worker_failures_total", "Child processes that had to be replaced.", ["cause"])

FROZEN_S = 20
"""Without an answer or any work. The longest that a sound child waits is for a disk to flush."""
WORK_S = 120.0
"""Processor time between two answers: this, and"""
_WORK_A_LINE_S = 0.1
"""this for each line, which is about ten times what a window of it costs."""
_LOOK_EVERY_S = 1.0
_LENGTH_BYTES = 8
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from linecal.runtime.child import main; main()"


class ChildFailed(Exception):
    """The child died, missed a deadline, or its object raised. Its state is gone."""


class Child:
    """One call at a time. After a call that failed or was abandoned, `close` and `start` again."""

    def __init__(
        self,
        factory: Callable[..., object],
        *arguments: object,
        lines: int = 0,
        beat: Callable[[], None] = lambda: None,
        keep_freed: bool = False,
    ) -> None:
        """`lines` is the size of its work. `beat` is called whenever it is seen to get on."""
        self._recipe = (factory, arguments)
        self._process: asyncio.subprocess.Process | None = None
        self._answered = False
        self._work_s = WORK_S + _WORK_A_LINE_S * lines
        self._beat = beat
        # The matrices are small; more threads would only take cores from the receiver.
        self._environment = {"OPENBLAS_NUM_THREADS": "1", **(garbage.KEEP_FREED if keep_freed else {})}
        for cause in ("ended", "frozen", "looping", "error"):
            FAILURES.labels(cause)

    @property
    def usable(self) -> bool:
        return self._process is not None and self._process.returncode is None and self._answered

    async def start(self) -> None:
        await self.close()
        try:
            self._process = await self._spawn()
        except OSError as error:  # no memory or descriptors just now
            raise _failed("error", f"its worker process cannot be started ({error.strerror})") from None
        await self.call("", logging.getLogger("linecal").getEffectiveLevel(), *self._recipe)

    async def _spawn(self) -> asyncio.subprocess.Process:
        return await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", _PROGRAM, *sys.path),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            limit=2**20,
            env=self._environment | os.environ,
        )

    async def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            with contextlib.suppress(TimeoutError):  # one that waits for a hung disk dies when that answers
                await asyncio.wait_for(process.communicate(b""), 2 * _LOOK_EVERY_S)

    async def call(self, method: str, *arguments: object) -> Any:
        (answer,) = [item async for item in self.stream(method, *arguments)]
        return answer

    async def stream(self, method: str, *arguments: object) -> AsyncIterator[Any]:
        """What a generator method yields, as it does so. The child works on meanwhile."""
        process = self._process
        assert process and process.stdin and process.stdout
        self._answered = False
        process.stdin.write(_framed((method, arguments)))
        while True:
            kind, content = await self._next(process)
            if kind == "done":
                self._answered = True
                return
            if kind == "item":
                yield content
            elif kind == "log":
                logging.getLogger(content.name).handle(content)
            else:
                FAILURES.labels("error").inc()
                raise content

    async def _next(self, process: asyncio.subprocess.Process) -> tuple[str, Any]:
        reading = asyncio.ensure_future(_read(process))
        try:
            # Looks are counted, not seconds: the whole machine may have been suspended.
            first_s, last_s, still = None, None, 0
            while not (await asyncio.wait([reading], timeout=_LOOK_EVERY_S))[0]:
                used_s = _processor_s(process)
                if first_s is None or used_s != last_s:
                    first_s, last_s, still = used_s if first_s is None else first_s, used_s, 0
                    self._beat()
                elif (still := still + 1) * _LOOK_EVERY_S >= FROZEN_S:
                    raise _failed("frozen", f"its worker process has been frozen for {FROZEN_S} s")
                if used_s - first_s > self._work_s:
                    self._work_s *= 2  # so that work which is only large gets done in the end
                    raise _failed("looping", f"its worker process gave no answer in {used_s - first_s:.0f} s")
            self._beat()
            return reading.result()
        except ChildFailed:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            raise
        finally:
            if not reading.cancel() and not reading.cancelled():
                reading.exception()  # seen


async def _read(process: asyncio.subprocess.Process) -> tuple[str, Any]:
    assert process.stdout
    try:
        size = int.from_bytes(await process.stdout.readexactly(_LENGTH_BYTES), "big")
        kind, content = pickle.loads(await process.stdout.readexactly(size))
    except asyncio.IncompleteReadError:
        raise _failed("ended", f"its worker process ended with status {await process.wait()}") from None
    return kind, content


def _processor_s(process: asyncio.subprocess.Process) -> float:
    try:
        times = psutil.Process(process.pid).cpu_times()
    except (psutil.Error, OSError):
        return 0.0
    return float(times.user + times.system)


def _failed(cause: str, message: str) -> ChildFailed:
    FAILURES.labels(cause).inc()
    return ChildFailed(message)


def _framed(message: object) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(_LENGTH_BYTES, "big") + data


class _Answers:
    """Written from a thread, so that the numerics go on while the parent takes their last results."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._waiting: queue.Queue[bytes] = queue.Queue(256)
        threading.Thread(target=self._write, daemon=True).start()

    def send(self, kind: str, content: object = None) -> None:
        self._waiting.put(_framed((kind, content)))

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                self._pipe.write(self._waiting.get())
                self._pipe.flush()
        os._exit(0)


class _LogToParent(QueueHandler):
    def __init__(self, answers: _Answers) -> None:
        super().__init__(queue.SimpleQueue())
        self._answers = answers

    def enqueue(self, record: logging.LogRecord) -> None:
        self._answers.send("log", record)


def _listen(requests: queue.SimpleQueue[bytes]) -> None:
    while size := int.from_bytes(sys.stdin.buffer.read(_LENGTH_BYTES), "big"):
        requests.put(sys.stdin.buffer.read(size))
    os._exit(0)


def main() -> None:
    # A terminal or systemd signals the whole group, and the parent decides the order of stopping.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    answers = _Answers(os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)
    logging.getLogger().addHandler(_LogToParent(answers))
    logging.captureWarnings(True)
    gc.set_threshold(*garbage.THRESHOLDS)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    hosted = None
    while True:
        try:
            method, arguments = pickle.loads(requests.get())
            if method:
                answer = getattr(hosted, method)(*arguments)
            else:
                level, factory, arguments = arguments
                logging.getLogger("linecal").setLevel(level)
                hosted, answer = factory(*arguments), None
            for item in answer if inspect.isgenerator(answer) else (answer,):
                answers.send("item", item)
            answers.send("done")
        except InputError as error:
            answers.send("error", InputError(str(error)))
        except Unavailable as error:
            answers.send("error", ChildFailed(str(error)))
        except Exception:
            answers.send("error", ChildFailed(traceback.format_exc()))
