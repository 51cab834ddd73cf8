"""Long and hostile runs. Each prints what it measured, and stops with an error if a check fails."""

import argparse
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from models import linear
from soak_conditioning import conditioning

import pybayes


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def particle_filter(count: int, seed: int = 0) -> pybayes.ParticleFilter:
    walk = pybayes.MLinGaussCPdf([[1.0]], [[1.0]], [0.0])
    return pybayes.ParticleFilter(count, pybayes.GaussPdf([0.0], [[1.0]]), walk, walk, rng=seed)


def state_space_model(n: int, j: int, steps: int) -> Any:
    model = linear(n, j, 1)
    noises = (np.zeros(n), model.Q), (np.zeros(j), model.R)
    return pybayes.LinearGaussianStateSpaceModel(
        steps, model.A, noises[0], model.C, noises[1], model.first_prior()
    )


def endurance() -> str:
    """10^8 calls of bayes() leave memory flat and the covariance valid."""
    model = linear(4, 2, 100_000)
    kalman, ys = model.filter(), list(model.ys)
    for lap in range(1000):
        for y in ys:
            kalman.bayes(y)
        if lap == 0:
            memory, first = peak_megabytes(), kalman.P.R
    growth, P = peak_megabytes() - memory, kalman.P.R
    assert growth < 1
    assert (P == P.T).all()
    assert np.linalg.eigvalsh(P)[0] > 0
    drift = np.abs(P - first).max()
    assert drift < 1e-12
    return f"memory grew {growth:.1f} MB; the covariance is {drift:.1e} from that of the first lap"


def separate_threads() -> str:
    """Filters in 32 threads give what they give alone."""

    def work(seed: int) -> list[np.ndarray]:
        model = linear(1 + seed % 20, 1 + seed % 3, 2000, seed=seed)
        stepped = model.filter()
        for y in model.ys:
            stepped.bayes(y)
        particles = particle_filter(50_000, seed).run(model.ys[:10, 0]).means
        return [model.filter().smooth(model.ys).means, stepped.P.mu, particles]

    alone = [work(seed) for seed in range(128)]
    with ThreadPoolExecutor(32) as pool:
        for expected, actual in zip(alone, pool.map(work, range(128)), strict=True):
            assert all(map(np.array_equal, expected, actual))
    return "128 jobs, the same bits"


def shared_filter() -> str:
    """Two threads step, edit and smooth one filter at once, without a crash."""
    model = linear(6, 2, 500)
    calls, refused = [0, 0], [0, 0]

    def misuse(number: int, subject: Any, actions: list[Callable[[Any], Any]]) -> None:
        rng, deadline = np.random.default_rng(number), time.monotonic() + 4
        while time.monotonic() < deadline:
            calls[number] += 1
            try:
                actions[rng.integers(len(actions))](subject)
            except (ValueError, FloatingPointError):
                refused[number] += 1

    kalman_actions = [
        lambda f: f.bayes(model.ys[0]),
        lambda f: f.smooth(model.ys),
        lambda f: f.update([1.0], C=np.ones((1, 6)), R=[[1.0]]),
        lambda f: f.evidence_log(model.ys[0]),
        lambda f: setattr(f, "A", model.A.copy()),
        lambda f: setattr(f, "P", pybayes.GaussPdf(model.mean, model.cov)),
        lambda f: f.Q.__imul__(1.0),
    ]
    particle_actions = [
        lambda f: f.bayes(0.5),
        lambda f: f.run(model.ys[:3, 0]),
        lambda f: f.posterior().resample(),
        lambda f: f.posterior().mean(),
    ]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    for subject in [(model.filter(), kalman_actions), (particle_filter(50_000), particle_actions)]:
        with ThreadPoolExecutor(2) as pool:
            for future in [pool.submit(misuse, number, *subject) for number in range(2)]:
                future.result()
    sys.setswitchinterval(interval)
    return f"{sum(calls)} calls, {sum(refused)} refused with an error"


def fork() -> str:
    """Children forked after the threads have started compute what their parent does."""
    model = state_space_model(3, 1, 200)
    ys = model.sample(500, seed=0)
    ys[np.random.default_rng(0).random(ys.shape) < 0.1] = np.nan

    def work() -> list[np.ndarray]:
        return [model.log_prob(ys), particle_filter(300_000).run([1.0, 2.0]).means]

    expected = work()
    for _ in range(20):
        if (child := os.fork()) == 0:
            signal.alarm(30)
            os._exit(0 if all(map(np.array_equal, expected, work())) else 1)
        assert os.waitpid(child, 0)[1] == 0
    return "20 children, the same bits"


def interrupt() -> str:
    """Ctrl-C stops a long call soon, and leaves the filter as it was."""
    rng = np.random.default_rng(0)
    kalman, particles = linear(8, 300, 1).filter(), particle_filter(100_000)
    gappy = np.where(rng.random((20_000, 300)) < 0.1, np.nan, 1.0)
    batch = np.where(rng.random((4, 200_000, 1)) < 0.1, np.nan, 1.0)
    model = state_space_model(64, 1, 200_000)
    calls = [lambda: kalman.smooth(gappy), lambda: model.log_prob(batch)]
    calls.append(lambda: particles.run(np.zeros(100_000)))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    before = kalman.P.mean(), particles.posterior().mean()
    waits = []
    for call in calls:
        start = time.monotonic()
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            call()
        except KeyboardInterrupt:
            waits.append(time.monotonic() - start - 0.5)
    assert len(waits) == len(calls)
    assert max(waits) < 1
    assert all(map(np.array_equal, before, (kalman.P.mean(), particles.posterior().mean())))
    return f"the slowest of {len(calls)} kinds of call answered in {1000 * max(waits):.0f} ms"


def too_large() -> str:
    """Sizes that cannot fit in memory are refused at once."""
    gauss = pybayes.GaussPdf([0.0], [[1.0]])
    calls = [
        lambda: particle_filter(10**13),
        lambda: particle_filter(10**30),
        lambda: gauss.samples(10**13),
        lambda: linear(300, 1, 1).filter().smooth(np.zeros(10**7)),
        lambda: state_space_model(2, 1, 10**13).sample(),
        lambda: state_space_model(2, 1, 10**13).mean(),
        lambda: state_space_model(2, 1, 10).sample(10**13),
        lambda: pybayes.sts.SeasonalStateSpaceModel(10, 10**7, 1.0).log_prob(np.zeros(10)),
    ]
    waits = []
    for call in calls:
        start = time.monotonic()
        try:
            call()
        except (MemoryError, ValueError):
            waits.append(time.monotonic() - start)
    assert len(waits) == len(calls)
    assert max(waits) < 2
    return f"the slowest of {len(calls)} took {1000 * max(waits):.0f} ms"


SOAKS = [endurance, conditioning, separate_threads, shared_filter, fork, interrupt, too_large]


def main() -> None:
    names = [soak.__name__ for soak in SOAKS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; default all")
    chosen = parser.parse_args().names or names
    if unknown := set(chosen) - set(names):
        parser.error(f"unknown runs: {', '.join(sorted(unknown))}")
    pybayes.show_config()
    for soak in SOAKS:
        if soak.__name__ in chosen:
            print(f"{soak.__name__}: {soak.__doc__}\n    {soak()}", flush=True)


if __name__ == "__main__":
    main()
