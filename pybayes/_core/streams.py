"""Making the draws of users' code repeatable, whether or not it takes a Generator."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays

_borrowing = threading.RLock()
_REENTRANT = type(_borrowing)

if hasattr(os, "register_at_fork"):  # a child would inherit locks whose holder it lacks
    os.register_at_fork(
        before=_borrowing.acquire,
        after_in_parent=_borrowing.release,
        after_in_child=_borrowing.release,
    )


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
def default_generator(rng: np.random.Generator) -> Iterator[None]:
    """For a while and in this thread, let whatever is given no `rng` draw from this one."""
    token = arrays.DEFAULT_GENERATOR.set(rng)
    try:
        yield
    finally:
        arrays.DEFAULT_GENERATOR.reset(token)


@contextlib.contextmanager
def _alone() -> Iterator[None]:
    """Keep other threads from ``np.random``, where NumPy's lock lets its holder draw."""
    lock = np.random.get_bit_generator().lock  # type: ignore[attr-defined]
    with _borrowing, lock if type(lock) is _REENTRANT else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def global_stream_from(rng: np.random.Generator) -> Iterator[None]:
    """Seed ``np.random`` from `rng` for a while, and then put its state back.

    Code that knows nothing of `rng` is thus as repeatable as code that does.
    """
    if rng.bit_generator is np.random.get_bit_generator():  # type: ignore[attr-defined]
        yield
        return
    seed = rng.bit_generator.random_raw(4).view(np.uint32)
    with _alone():
        state = np.random.get_state(legacy=False)
        np.random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(state)


def undo_draws(state: Any, work: Callable[[], object]) -> None:
    """Rewind ``np.random`` to `state` if `work` alone has drawn since, as doing it again shows."""
    with _alone():
        target = np.random.get_state(legacy=False)
        np.random.set_state(state)
        try:
            work()
            if pickle.dumps(np.random.get_state(legacy=False)) == pickle.dumps(target):
                target = state
        finally:
            np.random.set_state(target)
