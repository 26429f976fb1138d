"""The receiving side's commands: which to send, and when. The caller brings the time and the socket.

Devices leave requests unanswered, hang up on one that they do not know, and read only one command at
a time. So commands go singly, none is waited on for long, and a stream is started even if no
configuration has come.
"""

from collections.abc import Sequence

from linecal.c37118.events import Configured, Data, Event
from linecal.c37118.frames import Command, Kind, encode_command
from linecal.c37118.reader import Reader

DEFAULT_IDCODE = 1
BEST_FIRST = (Command.SEND_CFG3, Command.SEND_CFG2)
ANSWER_S = 1.0
"""How long an answer is waited for before the next command is sent."""
_BETWEEN_COMMANDS_S = 0.25
_START_AGAIN_S = 4.0
_FIRST_REPEAT_S, _LONGEST_REPEAT_S = 2.0, 60.0


class Client:
    def __init__(
        self, reader: Reader, idcode: int | None, requests: Sequence[Command], *, ask_header: bool = False
    ) -> None:
        """`requests` are the configurations to ask for. A CFG-3 is asked for even after a CFG-2 has come."""
        self._reader = reader
        self._idcode = idcode
        self._requests = tuple(requests)
        self._untried = list(requests)
        self._configs_seen = reader.config_count
        self._ask_header = ask_header
        self._last: Command | None = None
        self._rounds = 0
        self._flowing = self._answered = False
        self._due = self._start_due = self._round_due = 0.0
        self._repeat_s = _FIRST_REPEAT_S
        self.has: Kind | None = None
        """The kind of configuration that is in force."""

    @property
    def idcode(self) -> int:
        return DEFAULT_IDCODE if self._idcode is None else self._idcode

    def heard(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Configured):
                had, self.has = self.has, event.layout.config.kind
                if (had, self.has) == (Kind.CFG3, Kind.CFG2) and Command.SEND_CFG3 in self._requests:
                    self._untried = [Command.SEND_CFG3]  # a change came as CFG-2, with its names cut
            if isinstance(event, Configured | Data) and self._idcode is None:
                self._idcode = event.idcode or None
            self._flowing |= isinstance(event, Data)

    def command(self, now: float, soc: int = 0) -> bytes | None:
        """The frame to send now, if any. Ask after every read, and a few times a second."""
        if self._reader.config_count > self._configs_seen:
            self._configs_seen, self._answered = self._reader.config_count, True
            self._untried = [c for c in self._untried if c == Command.SEND_CFG3 and self.has != Kind.CFG3]
            if self._last in BEST_FIRST:
                self._due = now
        if now < self._due:
            return None
        idcode, wanting = self.idcode, self._reader.wanting_config
        if not wanting and self._reader.config_count:
            self._repeat_s = _FIRST_REPEAT_S
        elif not self._untried and self._start_due and now >= self._round_due:
            self._untried, self._rounds = list(self._requests), self._rounds + 1
            if self.has == Kind.CFG2 and Command.SEND_CFG2 in self._requests:
                self._untried = [Command.SEND_CFG2]
            self._round_due, self._repeat_s = now + self._repeat_s, min(2 * self._repeat_s, _LONGEST_REPEAT_S)
        if self._untried:
            command, wait_s = self._untried.pop(0), ANSWER_S
            # The stream may answer to the IDCODE that we were given, or to the one that it carries.
            choices = [*wanting, idcode] if self._idcode is None else [idcode, *wanting]
            idcode = choices[max(self._rounds - 1, 0) % len(choices)]
        elif not self._start_due or (not self._flowing and now >= self._start_due):
            command, wait_s = Command.START, _BETWEEN_COMMANDS_S
            self._start_due = now + _START_AGAIN_S
        elif self._ask_header and self._flowing:
            command, wait_s, self._ask_header = Command.SEND_HEADER, _BETWEEN_COMMANDS_S, False
        else:
            return None
        self._last, self._due = command, now + wait_s
        return encode_command(command, idcode, soc)

    def requests_after_hang_up(self) -> tuple[Command, ...]:
        """What to ask on the next connection. CFG-3 is given up only if CFG-2 was answered just before."""
        if (
            self._last != Command.SEND_CFG3
            or self.has == Kind.CFG3
            or Command.SEND_CFG2 not in self._requests
        ):
            return self._requests
        return (Command.SEND_CFG2,) if self._answered and not self._flowing else BEST_FIRST[::-1]
