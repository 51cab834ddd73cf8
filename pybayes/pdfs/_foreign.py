"""Living with methods that users write: noticing them, and making their draws repeatable."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

_DEFINED_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE

_borrowing = threading.RLock()


def _renew_lock() -> None:
    global _borrowing
    _borrowing = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)  # its holder does not exist in the child


def is_compiled(pdf: Any, name: str) -> bool:
    """Tell whether a method of `pdf` can be called from C, without Python's calling protocol."""
    return not type(pdf).__flags__ & _DEFINED_AT_RUN_TIME and name not in pdf.__dict__


@functools.lru_cache(maxsize=256)
def _names_rng(function: Any) -> bool:
    try:
        return "rng" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled without a signature
        return False


def takes_rng(pdf: Any, name: str) -> bool:
    """Tell whether a method of `pdf` has a parameter called rng."""
    return _names_rng(pdf.__dict__.get(name) or getattr(type(pdf), name))


@contextlib.contextmanager
def global_stream_from(rng: np.random.Generator) -> Iterator[None]:
    """Seed ``np.random`` from `rng` for a while, and then put its state back.

    Code that knows nothing of `rng` is thus as repeatable as code that does.
    """
    if rng.bit_generator is np.random.get_bit_generator():  # type: ignore[attr-defined]
        yield
        return
    with _borrowing:
        state = np.random.get_state(legacy=False)
        np.random.seed(rng.bit_generator.random_raw(4).view(np.uint32))
        try:
            yield
        finally:
            np.random.set_state(state)
