"""An object in a process of its own, so that its numerics share no interpreter lock with the event loop.

The two talk over the child's standard input and output. The child ends when its input does, so it never
outlives its parent, however that dies. It may be killed at any moment: it holds nothing that cannot be
rebuilt. Pickle is safe here, since both ends are this program.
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

from linecal.model.errors import InputError

_LENGTH_BYTES = 8
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from linecal.runtime.child import main; main()"


class ChildFailed(Exception):
    """The child died, or its object raised. Its state is gone."""


class Child:
    """One call at a time. After a call that failed or was abandoned, `close` and `start` again."""

    def __init__(self, factory: Callable[..., object], *arguments: object) -> None:
        self._recipe = (factory, arguments)
        self._process: asyncio.subprocess.Process | None = None
        self._answered = False

    @property
    def usable(self) -> bool:
        return self._process is not None and self._process.returncode is None and self._answered

    async def start(self) -> None:
        await self.close()
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", _PROGRAM, *sys.path),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            limit=2**20,
            # The matrices are small; more threads would only take cores from the receiver.
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
        )
        await self.call("", logging.getLogger("linecal").getEffectiveLevel(), *self._recipe)

    async def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate(b"")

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
            try:
                size = int.from_bytes(await process.stdout.readexactly(_LENGTH_BYTES), "big")
                kind, content = pickle.loads(await process.stdout.readexactly(size))
            except asyncio.IncompleteReadError:
                raise ChildFailed(f"its worker process ended with status {await process.wait()}") from None
            if kind == "done":
                self._answered = True
                return
            if kind == "item":
                yield content
            elif kind == "log":
                logging.getLogger(content.name).handle(content)
            else:
                raise content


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
    # A horizon is a million small objects with no cycles, which frequent collections only walk again.
    gc.set_threshold(100_000, 20, 50)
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
        except Exception:
            answers.send("error", ChildFailed(traceback.format_exc()))
