"""Timing one piece of work beside its peers."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits


@dataclass
class Race:
    """One row of the benchmark table.

    Each callable does the whole work and returns its answer, computed to the end.
    """

    work: str
    target: float | None  # how many times faster than the fastest peer we mean to be
    units: int  # steps or particle-steps in one call; times are reported for each
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    check: Callable[[Any, Any], None]  # raises unless our answer and a peer's agree
    remark: str = ""
    # Long work is done only once: each callable is a generator, and yields this many answers.
    pieces: int = 0


def best_of(runner: Callable[[], Any], seconds: float) -> float:
    time.sleep(0.05)  # the last runner's idle threads spin for a while before they sleep
    best, deadline = float("inf"), time.perf_counter() + seconds
    while True:
        start = time.perf_counter()
        runner()
        end = time.perf_counter()
        best = min(best, end - start)
        if end > deadline:
            return best


def check(race: Race, name: str, ours: Any, theirs: Any) -> None:
    try:
        race.check(ours, theirs)
    except AssertionError as error:
        raise SystemExit(f"{race.work}: {name} gives another answer\n{error}") from None


def total_times(race: Race) -> dict[str, float]:
    """Each runner's mean time for a unit of long work, in which they take turns piece by piece."""
    runners = {name: runner() for name, runner in {"PyBayes": race.ours, **race.peers}.items()}
    answers: dict[str, list[Any]] = {name: [] for name in runners}
    times = dict.fromkeys(runners, 0.0)
    for _ in range(race.pieces):
        for name, runner in runners.items():
            start = time.perf_counter()
            answers[name].append(next(runner))
            times[name] += (time.perf_counter() - start) / race.units
    for name in race.peers:
        check(race, name, answers["PyBayes"], answers[name])
    return times


def best_times(race: Race, seconds: float) -> dict[str, float]:
    """Check the answers, then return each runner's best time for a unit.

    The check also warms up any JIT. Runners take turns, so that noise hits them alike.
    """
    start = time.perf_counter()
    answer = race.ours()
    for name, peer in race.peers.items():
        check(race, name, answer, peer())
    del answer
    slow = time.perf_counter() - start > 2

    gc.collect()
    runners = {"PyBayes": race.ours, **race.peers}
    best = dict.fromkeys(runners, float("inf"))
    # Many short turns, since a shared machine changes speed from second to second.
    turns = 4 if slow else 10
    for turn in range(turns):
        # Threads help BLAS at some sizes and hinder it at others.
        with threadpool_limits(1 if turn % 2 else None):
            for name, runner in runners.items():
                best[name] = min(best[name], best_of(runner, seconds / turns) / race.units)
    return best


def duration(seconds: float) -> str:
    """Format a time with three digits and a fitting unit."""
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"
