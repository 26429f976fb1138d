"""The serve stage's state: each method's latest results, their history, and the streams' reports."""

from linecal.runtime.board.board import Board

__all__ = ["Board"]
