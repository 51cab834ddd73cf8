"""Workers and progress bars."""

import functools
import importlib.util
import operator
import os
import subprocess
import sys
import time
import types
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

import pybayes
from pybayes._core import jobs

SCRIPT = """
import os, sys, threading
import numpy
from pybayes._core import jobs, threads
print("script")

class Mine:
    def __call__(self, x):
        return x * x, os.getpid()

def main():
    task = Mine()
    if "locked" in sys.argv:
        task.lock = threading.Lock()
    if "late" in sys.argv:
        threading.main_thread().join()
    threads.for_each(abs, 4)
    with jobs.Workers(task, None, 4) as workers:
        results = [future.result() for _, future in workers.finished(range(4))]
    print(sorted(x for x, _ in results), "here" if results[0][1] == os.getpid() else "away")

threading.Thread(target=main).start() if "late" in sys.argv else main()
"""

# GNU OpenMP hangs in, or ends, a child that was forked after its threads had started.
PARALLEL = """
import numba, numpy
from pybayes._core import jobs

@numba.njit(parallel=True)
def total(size):
    return numpy.ones(size).sum()

total(10)
with jobs.Workers(lambda size: total(size), None, 1) as workers:
    print([future.result() for _, future in workers.finished([1000])])
"""


def results(task, items, executor=None):
    with jobs.Workers(task, executor, len(items)) as workers:
        return {item: future.result() for item, future in workers.finished(items)}


def output(code, folder, *options):
    script = folder / "script.py"
    script.write_text(code)
    environment = {**os.environ, "PYTHONPATH": str(Path(pybayes.__file__).parents[1])}
    environment["PYBAYES_USE_CYTHON"] = "no"  # hides the notice of an install without a compiler
    command = [sys.executable, "-W", "error", script, *options]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    return done.stdout, done.stderr


@pytest.mark.parametrize(
    ("case", "place"), [("plain", "away"), ("locked", "here"), ("late", "here")]
)
def test_a_script_needs_no_guard(case, place, tmp_path):
    assert output(SCRIPT, tmp_path, case) == (f"script\n[0, 1, 4, 9] {place}\n", "")


@pytest.mark.skipif(not importlib.util.find_spec("numba"), reason="needs Numba")
def test_a_task_may_use_threads_that_the_parent_has_started(tmp_path):
    assert output(PARALLEL, tmp_path)[0] == "[1000.0]\n"


def test_a_task_that_no_other_process_can_import_runs_in_place(monkeypatch):
    module = types.ModuleType("made_on_the_fly")
    exec("import os\ndef task(_): return os.getpid()", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    assert results(module.task, [0]) == {0: os.getpid()}


def test_workers_get_one_thread_each_and_the_warning_filters():
    def task(name):
        with pytest.raises(pybayes.PyBayesWarning):
            warnings.warn("told", pybayes.PyBayesWarning, stacklevel=1)
        return os.environ[name]

    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYBAYES_NUM_THREADS"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", pybayes.PyBayesWarning)
        assert results(task, names) == dict.fromkeys(names, "1")


def test_the_cpu_quota_caps_the_workers(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    workers = jobs.Workers(abs, None, 100)
    assert (workers.count, workers.worth_starting(1e6)) == (1, False)


def test_an_executor_is_left_running():
    with ThreadPoolExecutor(2) as pool:
        assert results(functools.partial(operator.mul, 3), [1, 2], pool) == {1: 3, 2: 6}
        assert pool.submit(abs, -1).result() == 1


def test_the_pool_is_renewed_after_a_worker_dies():
    with jobs.Workers(operator.methodcaller("__call__"), None, 1) as workers:
        [(_, future)] = workers.finished([functools.partial(os._exit, 1)])
        assert isinstance(future.exception(), BrokenExecutor)
        [(_, future)] = workers.finished([os.getpid])
        assert future.result() != os.getpid()


def test_an_error_does_not_wait_for_the_other_tasks():
    with pytest.raises(ValueError, match="non-negative"):
        results(time.sleep, [-1, 3600])


@pytest.mark.parametrize("with_tqdm", [False, True])
def test_progress_bars(with_tqdm, capsys, monkeypatch):
    if with_tqdm:
        pytest.importorskip("tqdm")
    else:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for show, quiet, visible in (True, 99, 1), (False, 0, 0), (None, 99, 0), (None, 0, 1):
        monkeypatch.setattr(jobs, "_QUIET_SECONDS", quiet)
        with jobs.Progress(show, 7, "series") as bar:
            bar.add(3)
            bar.add(4)
        shown = capsys.readouterr().err
        assert "7/7" in shown if visible else not shown


GROWING = """
import os, time, warnings
from pybayes._core import jobs

def task(item, held=[]):
    if item == 1:
        held.append(b"x" * 350_000_000)
        time.sleep(1.1)  # loky weighs a worker once a second
    return os.getpid()

warnings.simplefilter("error", UserWarning)
with jobs.Workers(task, None, 1) as workers:
    print(len({future.result() for _, future in workers.finished(range(4))}))
"""


def test_a_worker_may_grow_though_warnings_are_errors():
    pytest.importorskip("psutil")
    environment = {**os.environ, "PYTHONPATH": str(Path(pybayes.__file__).parents[1])}
    command = [sys.executable, "-c", GROWING]
    assert subprocess.check_output(command, env=environment, text=True, timeout=120).strip() == "1"
