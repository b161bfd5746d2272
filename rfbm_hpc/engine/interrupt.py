"""Lets an interrupt end a Python loop over `run`, although the interrupted call itself returns."""

import inspect
from types import CodeType
from typing import NoReturn

from rfbm_hpc.errors import EXIT_CONTINUE

_interrupted: list[tuple[list[tuple[CodeType, int]], str]] = []


def _callers() -> list[tuple[CodeType, int]]:
    """The lines that led to the call of `run`."""
    frame, lines = inspect.currentframe(), []
    while frame := frame and frame.f_back:
        lines.append((frame.f_code, frame.f_lineno))
    return lines[2:]


def remember(signal: str | None) -> None:
    if signal in ("SIGINT", "SIGTERM"):
        _interrupted[:] = [(_callers(), signal)]


def end(signal: str | None) -> NoReturn:
    raise KeyboardInterrupt if signal == "SIGINT" else SystemExit(EXIT_CONTINUE)


def end_loop() -> None:
    """Raise if the interrupted call has come round again.

    A notebook's cell that is run again is compiled anew, so code is compared by identity.
    """
    if _interrupted:
        before = [(id(code), line) for code, line in _interrupted[0][0]]
        if before == [(id(code), line) for code, line in _callers()]:
            end(_interrupted.pop()[1])
