"""Running several Markov chains, a stretch at a time.

A chain carries its own random stream, and travels to a worker and back for each stretch. So any
executor can report progress, a lost worker costs one stretch, and the draws do not depend on where
they were made.
"""

from __future__ import annotations

import contextlib
import time
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

import pybayes._core.arrays as arrays
import pybayes._core.streams as streams
from pybayes._core.jobs import Progress, Workers
from pybayes._core.types import Array

_BLOCK = 20  # iterations between looks at the clock
_STRETCH_SECONDS = 0.3


class Sampler(Protocol):
    """What all chains share. It is never changed; their own states must pickle."""

    uses_global_stream: bool
    """Whether it may draw from ``np.random``, which is then seeded from the chain's stream."""

    def start(self, chain: int, warmup: int, rng: Generator) -> Any:
        """Return the first state of a chain."""

    def step(self, state: Any, rng: Generator) -> bool:
        """Move a state on, and tell whether the proposal was accepted."""

    def record(self, state: Any) -> Array:
        """Return the numbers to keep of a state."""


class Schedule:
    """How many chains there are, and how long; the arguments are those of `sample`."""

    def __init__(self, chains: int, warmup: int, draws: int, thin: int) -> None:
        self.chains = arrays.as_count(chains, 1, "chains")
        self.warmup = arrays.as_count(warmup, 0, "warmup")
        self.draws = arrays.as_count(draws, 1, "draws")
        self.thin = arrays.as_count(thin, 1, "thin")
        self.iterations = self.warmup + self.draws * self.thin


class _ChainRun(NamedTuple):
    number: int
    rng: Generator
    state: Any = None
    done: int = 0
    accepted: int = 0


class _Stretch:
    """The task: advance a chain for about so many seconds, and return it with its new draws."""

    def __init__(self, sampler: Sampler, schedule: Schedule) -> None:
        self.sampler, self.schedule = sampler, schedule

    def __call__(self, item: tuple[_ChainRun, float]) -> tuple[_ChainRun, list[Array]]:
        (number, rng, state, done, accepted), seconds = item
        sampler, schedule, rows = self.sampler, self.schedule, []
        deadline = time.perf_counter() + seconds
        while True:
            seeded = streams.global_stream_from(rng)
            with (
                streams.default_generator(rng),
                seeded if sampler.uses_global_stream else contextlib.nullcontext(),
            ):
                if state is None:
                    state = sampler.start(number, schedule.warmup, rng)
                for _ in range(min(_BLOCK, schedule.iterations - done)):
                    moved = sampler.step(state, rng)
                    done += 1
                    if done > schedule.warmup:
                        accepted += moved
                        if (done - schedule.warmup) % schedule.thin == 0:
                            rows.append(sampler.record(state))
            if done == schedule.iterations or time.perf_counter() >= deadline:
                return _ChainRun(number, rng, state, done, accepted), rows


def run_chains(
    sampler: Sampler, schedule: Schedule, rng: Generator, executor: Any, progress: Any
) -> tuple[Array, Array]:
    """Return the records (chain, draw, k) and each chain's rate of acceptance."""
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(schedule.chains)
    chains = [_ChainRun(number, np.random.default_rng(seed)) for number, seed in enumerate(seeds)]
    records: list[list[Array]] = [[] for _ in chains]
    task, total = _Stretch(sampler, schedule), schedule.chains * schedule.iterations

    with (
        Workers(task, executor, schedule.chains) as workers,
        Progress(progress, total, "steps") as bar,
    ):
        queue: list[tuple[_ChainRun, float]] = []

        def keep(chain: _ChainRun, rows: list[Array]) -> None:
            bar.add(chain.done - chains[chain.number].done)
            chains[chain.number] = chain
            if rows:
                records[chain.number].append(np.array(rows))
            if chain.done < schedule.iterations:
                queue.append((chain, _STRETCH_SECONDS))

        # A first block here shows mistakes with a plain traceback, and what the job will cost.
        queue += [(chain, _STRETCH_SECONDS) for chain in chains[1:]]
        began = time.perf_counter()
        keep(*task((chains[0], 0.0)))
        if workers.worth_starting((time.perf_counter() - began) * total / (4 * _BLOCK)):
            for _, future in workers.finished(queue):
                keep(*future.result())
        else:
            while queue:
                keep(*task(queue.pop(0)))

    accepted = np.array([chain.accepted for chain in chains])
    rates = accepted / (schedule.draws * schedule.thin)
    return np.array([np.concatenate(rows) for rows in records]), rates
