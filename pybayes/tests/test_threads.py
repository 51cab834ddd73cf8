"""Work spread over threads runs once, and fails cleanly."""

import pytest

from pybayes._core import threads


def test_each_task_runs_once_even_when_nested():
    done = []
    threads.for_each(lambda i: threads.for_each(lambda k: done.append((i, k)), 3), 20)
    assert sorted(done) == [(i, k) for i in range(20) for k in range(3)]


def test_the_first_failure_is_raised():
    with pytest.raises(ZeroDivisionError):
        threads.for_each(lambda i: 1 / (i - 7), 100)
    assert threads.check_abandoned() is None


def test_the_environment_caps_the_count(monkeypatch):
    monkeypatch.setenv("PYBAYES_NUM_THREADS", "1")
    assert threads.thread_count() == 1
    monkeypatch.setenv("PYBAYES_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="PYBAYES_NUM_THREADS must be a positive integer"):
        threads.thread_count()
