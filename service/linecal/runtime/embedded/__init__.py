"""The embedded driver: every stage in one service, with no broker."""

from linecal.runtime.embedded.driver import EmbeddedDriver

__all__ = ["EmbeddedDriver"]
