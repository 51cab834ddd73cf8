"""The Kalman filter: single steps from Python, and whole series."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import kalman_peers
import numpy as np
from harness import Race
from models import Linear, linear

# States, outputs, steps, and the targets for the likelihood, the filter and the smoother.
SIZES = [
    (1, 1, 50_000, (1, 1, 1)),
    (4, 2, 10_000, (8, 8, 6)),
    (12, 4, 3_000, (3, 3, 3)),
    (64, 16, 300, (1.5, 1.5, 1.5)),
]


def agree(ours: Any, theirs: Any) -> None:
    pairs = zip(ours, theirs, strict=True) if isinstance(ours, tuple) else [(ours, theirs)]
    for mine, other in pairs:
        np.testing.assert_allclose(mine, other, rtol=1e-6, atol=1e-6)


def step_race(title: str, target: float, peers: dict[str, Any]) -> Race:
    model = linear(4, 2, 1_000)
    kalman, ys = model.filter(), list(model.ys)

    def ours() -> np.ndarray:
        kalman.P.mu, kalman.P.R = model.mean, model.cov
        for y in ys:
            kalman.bayes(y)
        return kalman.posterior().mean()

    runners = {name: peer(model) for name, peer in peers.items()}
    return Race(title, target, len(ys), ours, runners, agree)


def same_means(ours: Any, theirs: Any) -> None:
    agree(np.array(ours), np.reshape(theirs, np.shape(ours)))


def online_races() -> Iterator[Race]:
    """Loops that use each estimate."""
    model = linear(4, 2, 1_000, missing=0)
    kalman, ys = model.filter(), list(model.ys)
    Qs = [model.Q * dt for dt in np.random.default_rng(0).uniform(0.5, 1.5, len(ys))]

    def reading() -> list[np.ndarray]:
        kalman.P.mu, kalman.P.R, kalman.Q = model.mean, model.cov, model.Q
        means = []
        for y in ys:
            kalman.bayes(y)
            means.append(kalman.posterior().mean())
        return means

    def changing() -> list[np.ndarray]:
        kalman.P.mu, kalman.P.R = model.mean, model.cov
        means = []
        for y, Q in zip(ys, Qs, strict=True):
            kalman.Q = Q
            kalman.predict()
            kalman.update(y)
            means.append(kalman.posterior().mean())
        return means

    title, steps = "bayes(), keep the mean, 4 x 2", len(ys)
    yield Race(title, 15, steps, reading, {"OpenCV": kalman_peers.opencv_means(model)}, same_means)
    peers = {"fast-kalman": kalman_peers.fast_kalman_means(model)}
    yield Race(f"{title}, beside fixed-size C++", 5, steps, reading, peers, same_means)
    title = "new Q, predict(), update(), keep the mean, 4 x 2"
    peers = {"OpenCV": kalman_peers.opencv_means(model, Qs)}
    yield Race(title, 8, steps, changing, peers, same_means)


def moments(model: Linear, task: str) -> tuple[np.ndarray, np.ndarray]:
    kalman = model.filter()
    return (kalman.run if task == "filter" else kalman.smooth)(model.ys)[:2]


def races() -> Iterator[Race]:
    peers = {"OpenCV": kalman_peers.opencv_steps, "filterpy": kalman_peers.filterpy_steps}
    yield step_race("bayes(), 4 states, 2 outputs", 15, peers)
    yield from online_races()
    for n, j, steps, targets in SIZES:
        model = linear(n, j, steps)
        for task, target in zip(("filter", "smoother"), targets[1:], strict=True):
            runners = {name: peer(model, task) for name, peer in kalman_peers.SERIES_PEERS.items()}
            title = f"{task} step, {n} x {j}"
            yield Race(title, target, steps, partial(moments, model, task), runners, agree)


def pure_races() -> Iterator[Race]:
    yield step_race(
        "pure bayes(), 4 states, 2 outputs", 1, {"filterpy": kalman_peers.filterpy_steps}
    )
