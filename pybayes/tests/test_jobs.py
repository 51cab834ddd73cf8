"""Workers and progress bars."""

import functools
import operator
import os
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

import pybayes
from pybayes._core import jobs

SCRIPT = """
import os, sys
import pybayes._core.jobs as jobs
print("script")
if "spawn" in sys.argv:
    jobs._can_fork = lambda: False
if "plain" in sys.argv:
    sys.modules["cloudpickle"] = None

class Mine:
    def __call__(self, x):
        return x * x, os.getpid()

with jobs.Workers(Mine(), None, 4) as workers:
    results = [future.result() for _, future in workers.finished(range(4))]
print(sorted(x for x, _ in results), "here" if results[0][1] == os.getpid() else "away")
"""


def results(task, items, executor=None):
    with jobs.Workers(task, executor, len(items)) as workers:
        return {item: future.result() for item, future in workers.finished(items)}


@pytest.mark.parametrize(
    ("options", "place"), [([], "away"), (["spawn"], "away"), (["spawn", "plain"], "here")]
)
def test_a_script_needs_no_guard(options, place, tmp_path):
    if place == "away" and (options or sys.platform != "linux"):
        pytest.importorskip("cloudpickle")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    environment = {**os.environ, "PYTHONPATH": str(Path(pybayes.__file__).parents[1])}
    environment["PYBAYES_USE_CYTHON"] = "no"  # hides the notice of an install without a compiler
    command = [sys.executable, "-W", "error", script, *options]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == (f"script\n[0, 1, 4, 9] {place}\n", "")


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
