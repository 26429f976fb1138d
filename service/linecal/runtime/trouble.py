"""A fault that may last for days is logged when it begins and when it ends, not at every try."""

import logging


class Trouble:
    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self.active = False

    def begin(self, message: str, *arguments: object) -> None:
        if not self.active:
            self._log.error(message, *arguments)
        self.active = True

    def end(self, message: str, *arguments: object) -> None:
        if self.active:
            self._log.info(message, *arguments)
        self.active = False
