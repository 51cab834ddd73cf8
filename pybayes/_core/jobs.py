"""Running Python tasks side by side, here or on a cluster, and showing their progress.

Fits and Markov chains spend much of their time holding the GIL, so threads would leave cores idle.
The default is joblib's loky. Its processes start afresh, so they inherit no lock of OpenMP's or
Numba's, and they never run the user's script, which therefore needs no ``__main__`` guard.
"""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import pybayes._core.threads as threads

Task = Callable[[Any], Any]

_QUIET_SECONDS = 2.0  # a job that ends sooner shows no bar, unless one was asked for
_START_SECONDS = 1.0  # for a process to import NumPy, SciPy and the task
_THREADED = ("PYBAYES", "OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in _THREADED} | {"VECLIB_MAXIMUM_THREADS": "1"}
_task: Task  # in a worker process: what it runs


def _start_worker(payload: bytes, parent: int) -> None:
    from joblib.externals.loky import process_executor

    global _task
    # loky replaces a worker that has grown, and warns from its own thread: where warnings are
    # errors, that thread dies and the job hangs. Our workers end with their job anyway.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    if os.name == "posix":
        threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    with contextlib.suppress(Exception):  # `_is_ready` tells
        _task, filters = pickle.loads(payload)
        warnings.resetwarnings()
        warnings.filters.extend(filters)  # type: ignore[attr-defined]


def _follow(parent: int) -> None:
    """End this worker with its parent, even one that was killed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _is_ready() -> bool:
    return "_task" in globals()


def _work(item: Any) -> Any:
    return _task(item)


class _InPlace(futures.Executor):
    """Runs each task as it is submitted."""

    def submit(self, task: Any, /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = futures.Future()
        future.set_result(task(*args, **kwargs))
        return future


def _open_processes(task: Task, count: int) -> futures.Executor:
    """Return processes that hold `task`, or `_InPlace` if there can be none.

    The task may not pickle, or not load elsewhere. The system may lack semaphores, this process may
    be a daemon, or the interpreter may be shutting down.
    """
    pool = None
    with contextlib.suppress(Exception):
        from joblib.externals import loky

        # A filter for another library's warnings would make each worker import that library.
        known = ("builtins", "numpy", "pybayes")
        filters = [entry for entry in warnings.filters if entry[2].__module__.startswith(known)]
        payload = bytes(loky.backend.reduction.dumps((task, filters)))
        pool = loky.ProcessPoolExecutor(
            count, initializer=_start_worker, initargs=(payload, os.getpid()), env=_ONE_THREAD
        )
        if pool.submit(_is_ready).result():
            return pool
    if pool is not None:
        pool.shutdown(kill_workers=True)
    return _InPlace()


class Workers:
    """A context in which one function is applied to many items.

    Parameters
    ----------
    task : callable
        Our own processes get it once. Items and results must pickle.
    executor : None, concurrent.futures.Executor or dask.distributed.Client
        None is this machine's cores. The caller's executor is left running.
    most : int
        How many items there can be at once.
    """

    def __init__(self, task: Task, executor: Any, most: int) -> None:
        self._task, self._executor, self._most = task, executor, most
        self._own = executor is None
        self._pool: Any = executor
        if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
            # Dask would take equal arguments for one task, and hash them all to find out.
            self._pool = executor.get_executor(pure=False)
        elif not (self._own or isinstance(executor, futures.Executor)):
            raise TypeError(
                "executor must be None, a concurrent.futures.Executor or a Dask Client, "
                f"got {executor!r}"
            )

    @functools.cached_property
    def count(self) -> int:
        """How many workers there are, or a guess. Our own stay within a container's CPU quota."""
        try:
            import joblib
        except RuntimeError:  # in a thread that outlives the main script
            return 1
        here = min(self._most, threads.thread_count(), joblib.cpu_count())
        if hasattr(self._executor, "nthreads"):
            return max(sum(self._executor.nthreads().values()), here)
        return getattr(self._executor, "_max_workers", None) or here

    def worth_starting(self, seconds: float) -> bool:
        """Tell whether work that would take so long here is better sent to the workers."""
        if not self._own:
            return True
        return seconds > _START_SECONDS and seconds > _START_SECONDS + seconds / self.count

    def _submit(self, item: Any) -> futures.Future[Any]:
        if self._pool is None:
            self._pool = _open_processes(self._task, self.count)
        sent_before = self._own and not isinstance(self._pool, _InPlace)
        try:
            return self._pool.submit(_work if sent_before else self._task, item)
        except Exception as error:
            if sent_before and isinstance(error, RuntimeError):  # a worker has died, or Python ends
                self._close()
                return self._submit(item)
            failed: futures.Future[Any] = futures.Future()
            failed.set_exception(error)
            return failed

    def finished(self, items: Sequence[Any]) -> Iterator[tuple[Any, futures.Future[Any]]]:
        """Yield each item with its future, as they finish. A list may grow meanwhile."""
        running: dict[futures.Future[Any], Any] = {}
        # A process that dies takes all that its pool was given with it, so give ours little.
        window = 2 * self.count if self._own else sys.maxsize
        sent = 0
        try:
            while running or sent < len(items):
                while sent < len(items) and len(running) < window:
                    running[self._submit(items[sent])] = items[sent]
                    sent += 1
                # The time limit lets Ctrl-C through on Windows, and shows a cancelled future.
                futures.wait(running, 0.5, futures.FIRST_COMPLETED)
                for future in [future for future in running if future.done()]:
                    yield running.pop(future), future
        finally:
            for future in running:
                if not self._own:
                    future.cancel()

    def _close(self) -> None:
        pool, self._pool = self._pool, None
        if not (pool is None or isinstance(pool, _InPlace)):
            pool.shutdown(kill_workers=True)

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._own:
            self._close()


class Progress:
    """A context that reports how much of a job is done.

    Parameters
    ----------
    show : None, bool or callable
        None shows a bar if the job is long and a person may be watching. A callable gets
        ``(done, total)``.
    total : int
    unit : str
        What is counted, in the plural.
    """

    def __init__(self, show: Any, total: int, unit: str) -> None:
        if not (show is None or isinstance(show, bool) or callable(show)):
            raise TypeError(f"progress must be None, True, False or a function, got {show!r}")
        self._report = show if callable(show) else None
        self._total, self._unit, self._done = total, unit, 0
        self._bar: Any = None
        self._drawn = False
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._visible = sys.stderr is not None and (show is True or (show is None and watched))
        delay = 0.0 if show else _QUIET_SECONDS
        self._due = time.monotonic() + delay
        if self._visible:
            with contextlib.suppress(ImportError):
                from tqdm import tqdm

                self._bar = tqdm(total=total, unit=f" {unit}", delay=delay)

    def add(self, count: int) -> None:
        """Note that `count` more are done."""
        self._done += count
        if self._report is not None:
            self._report(self._done, self._total)
        elif self._bar is not None:
            self._bar.update(count)
        elif self._visible and time.monotonic() >= self._due:
            self._draw("")

    def _draw(self, end: str) -> None:
        bar = "#" * (30 * self._done // max(self._total, 1))
        line = f"\r[{bar:30}] {self._done}/{self._total} {self._unit}"
        print(line, end=end, file=sys.stderr, flush=True)
        self._drawn, self._due = True, time.monotonic() + 0.2

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._drawn:
            self._draw("\n")
