"""The receiving side's commands: which to send, and when. The caller brings the time and the socket.

Devices leave requests unanswered, and some read only one command at a time. So commands go singly,
none is waited on for long, and a stream is started even if no configuration has come.
"""

from collections.abc import Sequence

from linecal.c37118.events import Configured, Data, Event
from linecal.c37118.frames import Command, Kind, encode_command
from linecal.c37118.reader import Reader

DEFAULT_IDCODE = 1
ANSWER_S = 1.0
"""How long an answer is waited for before the next request is tried."""
_PATIENT_S = 5.0
_BETWEEN_COMMANDS_S = 0.25
_REPEAT_S = 2.0


class Client:
    def __init__(
        self, reader: Reader, idcode: int | None, requests: Sequence[Command], *, ask_header: bool = False
    ) -> None:
        """`requests` are the configurations to ask for, the best first."""
        self._reader = reader
        self._idcode = idcode
        self._requests = list(requests)
        self._untried = list(requests)
        self._configs_seen = reader.config_count
        self._extras = [Command.SEND_HEADER] * ask_header
        self._started = self._flowing = self._asked = False
        self._due = self._start_due = 0.0
        self.commands_sent = 0
        self.answers: Command | None = None
        """The request that the device is known to answer."""

    @property
    def idcode(self) -> int:
        return DEFAULT_IDCODE if self._idcode is None else self._idcode

    def heard(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Configured):
                fuller = event.layout.config.kind == Kind.CFG3
                self.answers = Command.SEND_CFG3 if fuller else Command.SEND_CFG2
            if isinstance(event, Configured | Data) and self._idcode is None:
                self._idcode = event.idcode or None
            self._flowing |= isinstance(event, Data)

    def command(self, now: float, soc: int = 0) -> bytes | None:
        """The frame to send now, if any. Ask after every read, and a few times a second."""
        wanting = self._reader.wanting_config
        answered = self._reader.config_count > self._configs_seen
        self._configs_seen = self._reader.config_count
        if answered:
            self._untried = []
            if self._asked:
                self._due = now
        if now < self._due:
            return None
        self._asked = False
        idcode = self.idcode
        if not self._untried and self._started and (wanting or not self._reader.config_count):
            self._untried = [self.answers] if self.answers in self._requests else list(self._requests)
            self._started = self._flowing
        if self._untried:
            command, self._asked = self._untried.pop(0), True
            wait = ANSWER_S if self._untried or not self._flowing else _REPEAT_S
            if wanting and idcode not in wanting and (self._idcode is None or self._flowing):
                idcode = wanting[0]
        elif not self._started or (not self._flowing and now >= self._start_due):
            command, wait = Command.START, _BETWEEN_COMMANDS_S
            self._started, self._start_due = True, now + _PATIENT_S
        elif self._extras:
            command, wait = self._extras.pop(), _BETWEEN_COMMANDS_S
        else:
            return None
        self._due = now + wait
        self.commands_sent += 1
        return encode_command(command, idcode, soc)
