"""The particle filters. Times are for one particle and one step.

Run as a script, this checks instead that time and memory grow linearly with the cloud.
"""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import particle_peers
from harness import Race, duration
from models import Linear, linear

import pybayes

Answer = tuple[np.ndarray, float]


def answer(out: pybayes.Estimates) -> Answer:
    return out.means, out.log_likelihoods.sum()


def agreement(count: int) -> Callable[[Answer, Answer], None]:
    """Two runs differ by Monte Carlo error, which shrinks as 1 / sqrt(count)."""

    def check(ours: Answer, theirs: Answer) -> None:
        error = 6 / np.sqrt(count)
        np.testing.assert_array_less(np.sqrt(np.mean((ours[0] - theirs[0]) ** 2)), error)
        np.testing.assert_allclose(ours[1], theirs[1], atol=error * np.sqrt(len(ours[0])))

    return check


def bootstrap(model: Linear, count: int) -> pybayes.ParticleFilter:
    j, n = model.C.shape
    moves = pybayes.MLinGaussCPdf(model.Q, model.A, np.zeros(n))
    sensor = pybayes.MLinGaussCPdf(model.R, model.C, np.zeros(j))
    prior = pybayes.GaussPdf(model.mean, model.cov)
    return pybayes.ParticleFilter(count, prior, moves, sensor, rng=0)


def linear_race(n: int, j: int, count: int, steps: int, target: float, prefix: str = "") -> Race:
    model = linear(n, j, steps)
    return Race(
        f"{prefix}bootstrap, {n} x {j}, {count:,} particles",
        target,
        count * steps,
        lambda: answer(bootstrap(model, count).run(model.ys)),
        {"particles": particle_peers.linear_bootstrap(model, count)},
        agreement(count),
    )


def with_gaps(ys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(len(ys)) < 0.1, np.nan, ys)


def volatility_race(count: int = 100_000, steps: int = 50) -> Race:
    rho, sigma, rng = 0.95, 0.3, np.random.default_rng(0)
    states = sigma * rng.normal(size=steps)
    for t in range(1, steps):
        states[t] += rho * states[t - 1]
    ys = with_gaps(np.exp(states / 2) * rng.normal(size=steps), rng)

    def ours() -> Answer:
        prior = pybayes.GaussPdf([0], [[sigma**2 / (1 - rho**2)]])
        moves = pybayes.GaussCPdf(
            1, 1, lambda x: rho * x, lambda x: np.full(len(x), sigma**2), vectorized=True
        )
        sensor = pybayes.GaussCPdf(1, 1, np.zeros_like, np.exp, vectorized=True)
        return answer(pybayes.ParticleFilter(count, prior, moves, sensor, rng=0).run(ys))

    peers = {"particles": particle_peers.volatility_bootstrap(ys, count, rho, sigma)}
    title = f"stochastic volatility by callbacks, {count:,} particles"
    return Race(title, 3, count * steps, ours, peers, agreement(count))


def marginalized_race(count: int = 1_000, steps: int = 200) -> Race:
    a, gamma, rng = 0.9, 0.1, np.random.default_rng(0)
    states = rng.normal(size=steps)
    for t in range(1, steps):
        states[t] += a * states[t - 1]
    ys = with_gaps(states + rng.normal(size=steps), rng)

    def ours() -> Answer:
        prior = pybayes.ProdPdf([pybayes.GaussPdf([0], [[1]]), pybayes.UniPdf([0.5], [1.5])])
        drift, matrices = pybayes.GammaCPdf(gamma), {"A": [[a]], "C": [[1]]}
        filt = pybayes.MarginalizedParticleFilter(count, prior, drift, matrices, rng=0)
        return answer(filt.run(ys))

    peers = {"NumPy": particle_peers.numpy_marginalized(ys, count, a, gamma)}
    title = f"marginalized, 1 + 1 states, {count:,} particles"
    return Race(title, 3, count * steps, ours, peers, agreement(count))


def stepwise_race(count: int = 100, steps: int = 50) -> Race:
    model = linear(1, 1, steps, missing=0)
    ys = list(model.ys)

    def ours() -> float:
        filt, total = bootstrap(model, count), 0.0
        for y in ys:
            filt.bayes(y)
            total += filt.evidence_log(y)
        return total

    def check(ours: float, theirs: float) -> None:
        np.testing.assert_allclose(ours, theirs, atol=6 * np.sqrt(steps / count))

    peers = {"particles": particle_peers.stepwise_bootstrap(model, count)}
    title = f"make a filter of {count} particles, {steps} bayes steps"
    return Race(title, 30, count * steps, ours, peers, check)


def grow(conds: np.ndarray) -> np.ndarray:
    x = conds[:, 0]
    return x / 2 + 25 * x / (1 + x * x) + conds[:, 1]


def sense(states: np.ndarray) -> np.ndarray:
    return states * states / 20


def growth_race(count: int, steps: int, target: float) -> Race:
    """The nonstationary growth model of Gordon, Salmond and Smith (1993)."""
    import numba

    rng, pushes = np.random.default_rng(0), 8 * np.cos(1.2 * np.arange(steps))
    ys, x = np.empty(steps), 0.0
    for t, push in enumerate(pushes):
        x = grow(np.array([[x, push]]))[0] + 10**0.5 * rng.normal()
        ys[t] = sense(x) + rng.normal()
    f, h = numba.njit(grow), numba.njit(sense)

    def ours() -> Answer:
        moves = pybayes.AdditiveNoiseCPdf(f, pybayes.GaussPdf([0], [[10]]), 2, vectorized=True)
        sensor = pybayes.AdditiveNoiseCPdf(h, pybayes.GaussPdf([0], [[1]]), vectorized=True)
        filt = pybayes.ParticleFilter(count, pybayes.GaussPdf([0], [[5]]), moves, sensor, rng=0)
        return answer(filt.run(ys, pushes))

    def check(ours: Answer, theirs: Answer) -> None:
        """The posterior is often bimodal, with modes some 20 apart."""
        assert np.median(np.abs(ours[0] - theirs[0])) < 10 / np.sqrt(count)
        np.testing.assert_allclose(ours[1], theirs[1], atol=20 * np.sqrt(steps / count))

    peers = {"JAX": particle_peers.jax_growth(ys, pushes, count)}
    title = f"growth model by Numba, {count:,} particles"
    return Race(title, target, count * steps, ours, peers, check)


def races() -> Iterator[Race]:
    yield linear_race(1, 1, 100_000, 50, 5)
    yield linear_race(4, 2, 100_000, 20, 5)
    yield linear_race(1, 1, 100, 500, 30)
    yield stepwise_race()
    yield growth_race(300, 100, 5)
    yield growth_race(50_000, 50, 6)
    yield volatility_race()
    yield marginalized_race()


def pure_races() -> Iterator[Race]:
    yield linear_race(1, 1, 100_000, 50, 0.7, "pure ")


def costs(work: Callable[[], Any], count: int, steps: int) -> tuple[float, float]:
    """Seconds for a particle-step at best, and bytes for a particle at the peak."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    while len(times) < 3 or sum(times) < 1:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times) / (count * steps), peak / count


def check_growth() -> None:
    """Print the cost of a particle at each size, and whether it stays about level."""
    model = linear(1, 1, 10, missing=0)
    for method, powers in ("run", (5, 6, 7)), ("smooth", (4, 5, 6)):
        table = []
        for count in (10**power for power in powers):

            def work(count: int = count, method: str = method) -> None:
                getattr(bootstrap(model, count), method)(model.ys)

            table.append(costs(work, count, len(model.ys)))
            print(f"{method:6} {count:>10,} particles {duration(table[-1][0]):>8}", end=" ")
            print(f"{table[-1][1]:5.0f} bytes", flush=True)
        # Leaving the caches costs a constant factor; a square root would cost 10.
        level = (np.divide(table[-1], table[0]) < (3, 1.1)).all()
        print(f"{method:6} target of linear growth: {'met' if level else 'MISSED'}")


if __name__ == "__main__":
    check_growth()
