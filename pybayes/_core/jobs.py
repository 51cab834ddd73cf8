"""Running Python tasks side by side, here or on a cluster, and showing their progress.

Fits and Markov chains spend much of their time holding the GIL, so threads would leave cores idle.
The default is a pool of processes that never runs the user's script again, and so needs no
``__main__`` guard.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import sys
import threading
import time
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import pybayes._core.threads as threads

Task = Callable[[Any], Any]

_QUIET_SECONDS = 2.0  # a job that ends sooner shows no bar, unless one was asked for
_task: Any = None  # in a worker process: what it runs


def _can_fork() -> bool:
    """A child inherits the locks that other threads hold, but not the threads to release them."""
    harmless = ("pybayes", "tqdm")
    others = [
        thread
        for thread in threading.enumerate()
        if thread is not threading.current_thread()
        and not thread.name.startswith(harmless)
        and not type(thread).__module__.startswith(harmless)
    ]
    return sys.platform == "linux" and not others and "jax" not in sys.modules


def _portable(task: Task) -> bytes | None:
    """`task` as a fresh interpreter can load it without the user's script, if there is a way."""
    with contextlib.suppress(Exception):
        import cloudpickle

        return cloudpickle.dumps(task)
    with contextlib.suppress(Exception):
        if b"__main__" not in (payload := pickle.dumps(task)):
            return payload
    return None


def _start_worker(task: Any) -> None:
    global _task
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    threading.Thread(target=_follow_parent, name="pybayes-watch", daemon=True).start()
    os.environ["PYBAYES_NUM_THREADS"] = "1"
    with contextlib.suppress(ImportError):
        import threadpoolctl

        threadpoolctl.threadpool_limits(1)
    _task = task


def _follow_parent() -> None:
    """End this worker with its parent, even one that was killed."""
    import multiprocessing

    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)


def _work(item: Any) -> Any:
    global _task
    if isinstance(_task, bytes):
        _task = pickle.loads(_task)
    return _task(item)


@contextlib.contextmanager
def _starting_workers(forked: bool) -> Iterator[None]:
    """Surround a `submit` to our own pool, which starts its processes on demand."""
    if forked:
        with warnings.catch_warnings():  # about threads that `_can_fork` knows to be idle
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            yield
        return
    # A spawned process imports the script that `__main__` names, so show it one without a name.
    script, blank = sys.modules["__main__"], types.ModuleType("__main__")
    vars(blank).update(vars(script), __spec__=None, __file__=None)
    sys.modules["__main__"] = blank
    try:
        yield
    finally:
        sys.modules["__main__"] = script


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

    Attributes
    ----------
    count : int
        How many workers there are, or a guess.
    """

    def __init__(self, task: Task, executor: Any, most: int) -> None:
        self._task, self._own, self._forked = task, executor is None, False
        self._pool: Any = executor
        self.count = min(most, threads.thread_count())
        if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
            # Dask would take equal arguments for one task, and hash them all to find out.
            self._pool = executor.get_executor(pure=False)
            self.count = max(sum(executor.nthreads().values()), self.count)
        elif isinstance(executor, futures.Executor):
            self.count = getattr(executor, "_max_workers", None) or self.count
        elif executor is not None:
            raise TypeError(
                "executor must be None, a concurrent.futures.Executor or a Dask Client, "
                f"got {executor!r}"
            )

    def worth_starting(self, seconds: float) -> bool:
        """Tell whether work that would take so long here is better sent to the workers."""
        if not self._own:
            return True
        return self.count > 1 and seconds > (0.2 if _can_fork() else 3.0)

    def _open(self) -> Any:
        import multiprocessing

        self._forked = _can_fork()
        if not multiprocessing.current_process().daemon:  # a daemon may have no children
            # A fork needs no pickling, so closures and classes of the user's script just work.
            task = self._task if self._forked else _portable(self._task)
            context = multiprocessing.get_context("fork" if self._forked else "spawn")
            count = min(self.count, 61) if sys.platform == "win32" else self.count
            if task is not None:
                with contextlib.suppress(OSError, NotImplementedError):  # no semaphores here
                    return futures.ProcessPoolExecutor(count, context, _start_worker, (task,))
        return futures.ThreadPoolExecutor(self.count, "pybayes-job")

    def _submit(self, item: Any) -> futures.Future[Any]:
        if self._pool is None:
            self._pool = self._open()
        try:
            if self._own and not isinstance(self._pool, futures.ThreadPoolExecutor):
                with _starting_workers(self._forked):
                    return self._pool.submit(_work, item)
            return self._pool.submit(self._task, item)
        except Exception as error:
            if self._own and isinstance(error, futures.BrokenExecutor):
                self._close(False)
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

    def _close(self, abruptly: bool) -> None:
        pool, self._pool = self._pool, None
        if abruptly:
            for process in list((getattr(pool, "_processes", None) or {}).values()):
                process.kill()
        pool.shutdown(cancel_futures=True)

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        if self._own and self._pool is not None:
            self._close(kind is not None)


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
