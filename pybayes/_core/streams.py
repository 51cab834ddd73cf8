"""Making the draws of users' code repeatable, whether or not it takes a Generator."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

_borrowing = threading.RLock()


def _renew_lock() -> None:
    global _borrowing
    _borrowing = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)  # its holder does not exist in the child


def takes_rng(function: Any) -> bool:
    """Tell whether `function` has a parameter called rng."""
    try:
        return "rng" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled without a signature
        return False


_takes_rng = functools.lru_cache(maxsize=256)(takes_rng)


def method_takes_rng(instance: Any, name: str) -> bool:
    """`takes_rng` for a method, remembered for its class."""
    return _takes_rng(instance.__dict__.get(name) or getattr(type(instance), name))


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
