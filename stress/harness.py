"""Timing one piece of work beside its peers."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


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
    once: bool = False  # long work: the calls whose answers are checked are the only ones timed


def best_times(race: Race, seconds: float) -> dict[str, float]:
    """Check the answers, then return each runner's best time for a unit.

    The check also warms up any JIT. Runners take turns, so that noise hits them alike.
    """
    first = {}

    def timed(name: str, runner: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = runner()
        first[name] = (time.perf_counter() - start) / race.units
        return result

    answer = timed("PyBayes", race.ours)
    for name, peer in race.peers.items():
        try:
            race.check(answer, timed(name, peer))
        except AssertionError as error:
            raise SystemExit(f"{race.work}: {name} gives another answer\n{error}") from None
    del answer
    if race.once:
        return first

    runners = {"PyBayes": race.ours, **race.peers}
    best = dict.fromkeys(runners, float("inf"))
    rounds = 3
    for _ in range(rounds):
        for name, runner in runners.items():
            gc.collect()
            time.sleep(0.15)  # the last runner's idle threads spin for a while before they sleep
            deadline = time.perf_counter() + seconds / rounds
            while True:
                start = time.perf_counter()
                runner()
                end = time.perf_counter()
                best[name] = min(best[name], (end - start) / race.units)
                if end > deadline:
                    break
    return best


def duration(seconds: float) -> str:
    """Format a time with three digits and a fitting unit."""
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"
