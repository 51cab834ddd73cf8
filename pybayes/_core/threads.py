"""Spreading work that releases the GIL over the cores."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

_pool = ThreadPoolExecutor(thread_name_prefix="pybayes")  # starts its threads on demand
_local = threading.local()


def _renew_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(thread_name_prefix="pybayes")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_pool)  # a child inherits no threads


def thread_count() -> int:
    """The cores that this process may use, capped by ``PYBAYES_NUM_THREADS``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("PYBAYES_NUM_THREADS", "").strip()
    if not cap:
        return cores or 1
    if not cap.isdecimal() or int(cap) < 1:
        raise ValueError(f"PYBAYES_NUM_THREADS must be a positive integer, got {cap!r}")
    return min(cores or 1, int(cap))


def check_abandoned() -> None:
    """Raise inside a task of `for_each` once another has failed or the user has pressed Ctrl-C.

    Signals reach the main thread only, so a long task calls this now and then.
    """
    if getattr(_local, "failures", None):
        raise KeyboardInterrupt


def for_each(task: Callable[[int], object], count: int) -> None:
    """Call ``task(0)`` ... ``task(count - 1)`` on all cores, the caller's included.

    Returns or raises only when no task is running. Calls from inside a task run in its thread.
    """
    nested = getattr(_local, "failures", None) is not None
    workers = 1 if count < 2 or nested else min(count, thread_count())
    if workers == 1:
        for number in range(count):
            task(number)
        return

    numbers = iter(range(count))
    failures: list[BaseException] = []

    def work() -> None:
        _local.failures = failures
        try:
            for number in numbers:
                check_abandoned()
                task(number)
        except BaseException as error:
            failures.append(error)
        finally:
            _local.failures = None

    helpers = []
    with contextlib.suppress(RuntimeError):  # the main script has ended, or threads have run out
        for _ in range(workers - 1):
            helpers.append(_pool.submit(work))
    work()
    running = [helper for helper in helpers if not helper.cancel()]
    try:
        wait(running)
    except BaseException as error:
        failures.append(error)
        wait(running)
    if failures:
        raise failures[0]
