"""Steps of the nonlinear filters on a range-and-bearing radar, with the same callbacks for all.

The track keeps clear of the bearing's jump, so that filterpy needs no callbacks for angles.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from filterpy import kalman as filterpy
from harness import Race

import pybayes
from pybayes.tests import radar
from pybayes.tests.radar import COV, A, Q, R

STEPS = 300
MEAN = np.array([2000.0, 500, 5, 2])
TURN = radar.turn(0.02)
SWITCH, START = np.array([[0.95, 0.05], [0.2, 0.8]]), np.array([0.7, 0.3])


def h(x: np.ndarray) -> np.ndarray:
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def h_jacobian(x: np.ndarray) -> np.ndarray:
    east, north = x[:2].tolist()
    square = east * east + north * north
    r = math.sqrt(square)
    return np.array([[east / r, north / r, 0.0, 0.0], [-north / square, east / square, 0.0, 0.0]])


def h_of_rows(xs: np.ndarray) -> np.ndarray:
    east, north, ys = xs[:, 0], xs[:, 1], np.empty((len(xs), 2))
    np.hypot(east, north, out=ys[:, 0])
    np.arctan2(north, east, out=ys[:, 1])
    return ys


def observations(missing: float) -> list[np.ndarray]:
    rng, x, ys = np.random.default_rng(0), MEAN, []
    for _ in range(STEPS):
        x = A @ x + rng.multivariate_normal(np.zeros(4), Q)
        ys.append(h(x) + rng.multivariate_normal(np.zeros(2), R))
        if rng.random() < missing:
            ys[-1][:] = np.nan
    return ys


def extended(transition: np.ndarray = A) -> pybayes.ExtendedKalmanFilter:
    options = {"f_jacobian": lambda x: transition, "h_jacobian": h_jacobian, "obs_angles": [1]}
    prior = pybayes.GaussPdf(MEAN, COV)
    return pybayes.ExtendedKalmanFilter(transition.dot, h, Q, R, prior, **options)


def unscented(vectorized: bool) -> pybayes.UnscentedKalmanFilter:
    At = A.T.copy()
    functions = (lambda xs: xs.dot(At), h_of_rows) if vectorized else (A.dot, h)
    prior = pybayes.GaussPdf(MEAN, COV)
    return pybayes.UnscentedKalmanFilter(
        *functions, Q, R, prior, obs_angles=[1], vectorized=vectorized
    )


def multiple() -> pybayes.IMMFilter:
    return pybayes.IMMFilter([extended(), extended(TURN)], SWITCH, START)


class PeerExtended(filterpy.ExtendedKalmanFilter):
    def __init__(self, transition: np.ndarray = A) -> None:
        super().__init__(4, 2)
        self.x, self.P, self.F, self.Q, self.R = MEAN.copy(), COV.copy(), transition, Q, R
        self.update = partial(self.update, HJacobian=h_jacobian, Hx=h)


def peer_unscented() -> Any:
    points = filterpy.MerweScaledSigmaPoints(4, alpha=1, beta=2, kappa=0)
    peer = filterpy.UnscentedKalmanFilter(4, 2, 1, h, lambda x, dt: A.dot(x), points)
    peer.x, peer.P, peer.Q, peer.R = MEAN.copy(), COV.copy(), Q, R
    return peer


def peer_multiple() -> Any:
    peer = filterpy.IMMEstimator([PeerExtended(), PeerExtended(TURN)], START, SWITCH)
    peer.predict = partial(peer.predict, 0)  # its extended filters refuse None for no control
    return peer


def race(
    title: str,
    target: float | None,
    make: Callable[[], Any],
    make_peer: Callable[[], Any],
    ys: list[np.ndarray],
) -> Race:
    given = [None if np.isnan(y[0]) else y for y in ys]

    def ours() -> np.ndarray:
        tracker = make()
        for y in ys:
            tracker.bayes(y)
        return tracker.posterior().mean()

    def theirs() -> np.ndarray:
        peer = make_peer()
        for y in given:
            peer.predict()
            if y is not None:
                peer.update(y)
        return peer.x

    check = partial(np.testing.assert_allclose, rtol=1e-8)
    return Race(title, target, len(ys), ours, {"filterpy": theirs}, check)


def races() -> Iterator[Race]:
    ys = observations(0.1)
    yield race("EKF step, 4 states, Jacobians given", 4, extended, PeerExtended, ys)
    yield race("UKF step, 4 states, vectorized", 10, partial(unscented, True), peer_unscented, ys)
    by_point = partial(unscented, False)
    yield race("UKF step, 4 states, a call for each point", None, by_point, peer_unscented, ys)
    # filterpy's mode probabilities reuse the last likelihoods at a gap, so this series has none.
    yield race("IMM step, two EKFs", None, multiple, peer_multiple, observations(0))
