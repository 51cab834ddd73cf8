"""Telling the user: one category of warning, and errors that name their step."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType


class PyBayesWarning(UserWarning):
    """A result that may not be what was meant. The message names the cause and the cure.

    ``warnings.simplefilter("error", pybayes.PyBayesWarning)`` makes these errors.
    """


_held: ContextVar[list[PyBayesWarning] | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[PyBayesWarning]]:
    """Gather what `warn` would show. Unlike ``catch_warnings``, this leaves other threads alone."""
    held: list[PyBayesWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def _is_ours(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    return module.startswith("pybayes.") and not module.startswith("pybayes.tests")


def warn(message: str, category: type[PyBayesWarning] = PyBayesWarning) -> None:
    """Warn at the user's own line. Compiled calls leave no frames, so no fixed level would do."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def name_step(error: BaseException, place: str) -> None:
    """Say in `error` where it happened, keeping its type and traceback for whoever catches it."""
    if not isinstance(error, Exception):
        return
    plain = type(error).__str__ is BaseException.__str__
    if plain and len(error.args) <= 1 and all([isinstance(text, str) for text in error.args]):
        error.args = (": ".join([place, *error.args]),)
    else:  # its arguments may mean something
        error.__notes__ = [*getattr(error, "__notes__", ()), place]
