"""The Cython example of the manual, beside the same models written in Python."""

import importlib
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from harness import Race
from models import linear
from scipy import LowLevelCallable

import pybayes

ROOT = Path(__file__).resolve().parents[1]
Q, R = np.diag([1e-4, 1e-2]), 0.01 * np.eye(2)


def build_example() -> ModuleType:
    folder = ROOT / "build" / "cimport"
    shutil.copytree(ROOT / "doc" / "examples" / "cimport", folder, dirs_exist_ok=True)
    command = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    environment = {**os.environ, "PYTHONPATH": str(Path(pybayes.get_include()).resolve())}
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    sys.path.insert(0, str(folder))
    return importlib.import_module("fast_models")


class Returns(pybayes.CPdf):
    def __init__(self) -> None:
        self._set_rvs(1, None, 1, None)

    def eval_log(self, x: Any, cond: Any = None) -> float:
        y, state = float(x[0]), float(cond[0])
        return -0.5 * (math.log(2 * math.pi) + state + y * y * math.exp(-state))


def swing(x: np.ndarray) -> np.ndarray:
    angle, rate = x.tolist()
    for _ in range(10):
        rate -= 0.01 * (9.81 * math.sin(angle) + 0.1 * rate)
        angle += 0.01 * rate
    return np.array([angle, rate])


def bob(x: np.ndarray) -> np.ndarray:
    return np.array([math.sin(x[0]), -math.cos(x[0])])


def swing_rows(xs: np.ndarray) -> np.ndarray:
    angle, rate = xs.T.copy()
    for _ in range(10):
        rate -= 0.01 * (9.81 * np.sin(angle) + 0.1 * rate)
        angle += 0.01 * rate
    return np.column_stack([angle, rate])


def bob_rows(xs: np.ndarray) -> np.ndarray:
    return np.column_stack([np.sin(xs[:, 0]), -np.cos(xs[:, 0])])


def agree(ours: float, theirs: float) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def pendulum_race(example: ModuleType, title: str, make: Callable[..., Any], steps: int) -> Race:
    rng, x, ys = np.random.default_rng(0), np.array([1.0, 0]), np.empty((steps, 2))
    for y in ys:
        x = rng.multivariate_normal(swing(x), Q)
        y[:] = rng.multivariate_normal(bob(x), R)

    def runner(f: Any, h: Any, vectorized: bool = False) -> Callable[[], float]:
        def run() -> float:
            prior = pybayes.GaussPdf([1, 0], 0.1 * np.eye(2))
            return make(f, h, Q, R, prior, vectorized=vectorized).run(ys).log_likelihoods.sum()

        return run

    ours = runner(*[LowLevelCallable.from_cython(example, name) for name in ("swing", "bob")])
    peers = {"Python": runner(swing, bob), "vectorised NumPy": runner(swing_rows, bob_rows, True)}
    return Race(f"cimport: pendulum, {title}", None, steps, ours, peers, agree)


def particles(f: Any, h: Any, Q: Any, R: Any, prior: Any, vectorized: bool) -> Any:
    densities = [
        pybayes.AdditiveNoiseCPdf(g, pybayes.GaussPdf([0, 0], V), vectorized=vectorized)
        for g, V in ((f, Q), (h, R))
    ]
    return pybayes.ParticleFilter(100, prior, *densities, rng=0)


def volatility_race(example: ModuleType) -> Race:
    count, ys = 1_000, np.random.default_rng(0).normal(size=20)

    def run(returns: pybayes.CPdf) -> float:
        prior, motion = pybayes.GaussPdf([0], [[1]]), pybayes.MLinGaussCPdf([[0.1]], [[0.95]], [0])
        tracker = pybayes.ParticleFilter(count, prior, motion, returns, rng=0)
        return tracker.run(ys).log_likelihoods.sum()

    ours, peers = partial(run, example.Returns()), {"Python subclass": partial(run, Returns())}
    return Race("cimport: a density, one by one", None, count * len(ys), ours, peers, agree)


def kalman_race(example: ModuleType, n: int, j: int) -> Race:
    model = linear(n, j, 5_000)
    rows = list(model.ys)

    def python_loop() -> float:
        kalman, total = model.filter(), 0.0
        for yt in rows:
            kalman.bayes(yt)
            total += kalman.evidence_log(yt)
        return total

    return Race(
        f"cimport: bayes() and evidence_log(), {n} x {j}",
        None,
        len(rows),
        lambda: example.log_likelihood(model.filter(), model.ys),
        {"Python loop": python_loop},
        agree,
    )


def races() -> Iterator[Race]:
    example = build_example()
    yield kalman_race(example, 4, 2)
    yield volatility_race(example)
    yield pendulum_race(example, "EKF run", pybayes.ExtendedKalmanFilter, 500)
    yield pendulum_race(example, "UKF run", pybayes.UnscentedKalmanFilter, 500)
    yield pendulum_race(example, "step of 100 particles", particles, 50)
