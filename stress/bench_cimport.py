"""The Cython example of the manual, beside the same models written in Python."""

import importlib
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from harness import Race
from models import linear

import pybayes

ROOT = Path(__file__).resolve().parents[1]
RHO, SIGMA = 0.95, 0.3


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


class CloudReturns(Returns):
    def eval_log_many(self, xs: Any, conds: Any = None) -> np.ndarray:
        return -0.5 * (math.log(2 * math.pi) + conds + xs * xs * np.exp(-conds)).ravel()


def agree(ours: float, theirs: float) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def volatility_race(
    example: ModuleType, title: str, count: int, ours: pybayes.CPdf, peers: dict[str, pybayes.CPdf]
) -> Race:
    ys = np.random.default_rng(0).normal(size=20)

    def runner(returns: pybayes.CPdf) -> Any:
        def run() -> float:
            particles = example.volatility_filter(returns, count, RHO, SIGMA, rng=0)
            return particles.run(ys).log_likelihoods.sum()

        return run

    runners = {name: runner(returns) for name, returns in peers.items()}
    work = f"cimport: volatility {title}, {count:,} particles"
    return Race(work, None, count * len(ys), runner(ours), runners, agree)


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
    one_by_one = {
        "Python subclass": Returns(),
        "Python callbacks": pybayes.GaussCPdf(1, 1, np.zeros_like, lambda x: np.exp(x)[None]),
    }
    yield volatility_race(example, "one by one", 1_000, example.Returns(), one_by_one)
    by_cloud = {
        "NumPy subclass": CloudReturns(),
        "vectorised callbacks": pybayes.GaussCPdf(1, 1, np.zeros_like, np.exp, vectorized=True),
    }
    for count in (100, 100_000):
        yield volatility_race(example, "by cloud", count, example.CloudReturns(), by_cloud)
