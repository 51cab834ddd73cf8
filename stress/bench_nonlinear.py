"""The nonlinear filters on a range-and-bearing radar, by steps and by whole series.

In the steps everyone gets the same callbacks. The track keeps clear of the bearing's jump, so that
no peer needs callbacks for angles.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import kalman_py
import numba
import numpy as np
import turbo_ckf
from filterpy import kalman as filterpy
from harness import Race
from kalman_peers import jax_in_float64, jitted

import pybayes
from pybayes.tests import radar
from pybayes.tests.radar import COV, A, Q, R

STEPS, LONG = 300, 2_000
MEAN = np.array([2000.0, 500, 5, 2])
TURN, AT = radar.turn(0.02), A.T.copy()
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


@numba.njit
def compiled_f(x: np.ndarray) -> np.ndarray:
    return np.array([x[0] + x[2], x[1] + x[3], x[2], x[3]])


@numba.njit
def compiled_h(x: np.ndarray) -> np.ndarray:
    return np.array([math.sqrt(x[0] ** 2 + x[1] ** 2), math.atan2(x[1], x[0])])


@numba.njit
def tuple_f(x: np.ndarray) -> tuple[float, ...]:
    return x[0] + x[2], x[1] + x[3], x[2], x[3]


@numba.njit
def tuple_h(x: np.ndarray) -> tuple[float, ...]:
    return math.sqrt(x[0] ** 2 + x[1] ** 2), math.atan2(x[1], x[0])


def observations(missing: float, steps: int = STEPS) -> list[np.ndarray]:
    rng, x, ys = np.random.default_rng(0), MEAN, []
    for _ in range(steps):
        x = A @ x + rng.multivariate_normal(np.zeros(4), Q)
        ys.append(h(x) + rng.multivariate_normal(np.zeros(2), R))
        if rng.random() < missing:
            ys[-1][:] = np.nan
    return ys


def extended(transition: np.ndarray = A) -> pybayes.ExtendedKalmanFilter:
    options = {"f_jacobian": lambda x: transition, "h_jacobian": h_jacobian, "obs_angles": [1]}
    prior = pybayes.GaussPdf(MEAN, COV)
    return pybayes.ExtendedKalmanFilter(transition.dot, h, Q, R, prior, **options)


def unscented(vectorized: bool, beta: float = 2) -> pybayes.UnscentedKalmanFilter:
    functions = (lambda xs: xs.dot(AT), h_of_rows) if vectorized else (A.dot, h)
    options = {"obs_angles": [1], "vectorized": vectorized, "beta": beta}
    return pybayes.UnscentedKalmanFilter(*functions, Q, R, pybayes.GaussPdf(MEAN, COV), **options)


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


def kalman_py_filter(kind: str) -> Any:
    model = Q, R, MEAN, COV
    if kind == "extended":
        jacobians = {"jac_f": lambda x, dt: A, "jac_h": h_jacobian}
        peer = kalman_py.ExtendedKalmanFilter(lambda x, dt: A.dot(x), h, *model, **jacobians)
    elif kind == "by point":
        peer = kalman_py.UnscentedKalmanFilter(lambda x, dt: A.dot(x), h, *model)
    else:
        functions = lambda xs, dt: xs.dot(AT), h_of_rows
        peer = kalman_py.UnscentedKalmanFilter(*functions, *model, vectorized=True)
    peer.predict = partial(peer.predict, 1.0)
    return peer


def turbo_filter() -> Any:
    peer = turbo_ckf.TurboCKF(4, 2, 1.0, h_of_rows, lambda xs, dt: xs.dot(AT))
    peer.x, peer.P, peer.Q, peer.R = MEAN.copy(), COV.copy(), Q, R
    return peer


def step_race(
    title: str,
    target: float | None,
    make: Callable[[], Any],
    peers: dict[str, Callable[[], Any]],
    missing: float = 0.1,
) -> Race:
    ys = observations(missing)
    given = [None if np.isnan(y[0]) else y for y in ys]

    def ours() -> np.ndarray:
        tracker = make()
        for y in ys:
            tracker.bayes(y)
            mean = tracker.posterior().mean()
        return mean

    def theirs(make_peer: Callable[[], Any]) -> np.ndarray:
        peer = make_peer()
        for y in given:
            peer.predict()
            if y is not None:
                peer.update(y)
        return peer.x

    runners = {name: partial(theirs, make_peer) for name, make_peer in peers.items()}
    check = partial(np.testing.assert_allclose, rtol=1e-8)
    return Race(title, target, len(ys), ours, runners, check)


def jax_series(peer: str, name: str, ys: np.ndarray) -> Callable[[], Any]:
    """The filtered means and covariances, and the log-likelihood, as one compiled function."""
    jnp = jax_in_float64().numpy
    from dynamax import nonlinear_gaussian_ssm as dynamax

    def f(x: Any, dt: Any = None) -> Any:
        return jnp.array([x[0] + x[2], x[1] + x[3], x[2], x[3]])

    def h(x: Any) -> Any:
        return jnp.array([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])

    def by_dynamax(ys: Any) -> Any:
        # Its prior is on the first observed step.
        model = dynamax.ParamsNLGSSM(A @ MEAN, A @ COV @ A.T + Q, f, Q, h, R)
        if name == "EKF":
            out = dynamax.extended_kalman_filter(model, ys)
        else:
            out = dynamax.unscented_kalman_filter(model, ys, dynamax.UKFHyperParams(1, 2, 0))
        return out.filtered_means, out.filtered_covariances, out.marginal_loglik

    if peer == "dynamax":
        return jitted(by_dynamax, ys)
    cls = kalman_py.ExtendedKalmanFilter if name == "EKF" else kalman_py.UnscentedKalmanFilter
    tracker, held = cls(f, h, Q, R, MEAN, COV), jnp.asarray(ys)

    def by_kalman_py() -> Any:
        out = tracker.filter(held, 1.0, backend="jax")  # it compiles itself, once
        return out.means.block_until_ready(), out.covs, out.log_likelihood

    return by_kalman_py


def series_race(name: str, peer: str, target: float | None, tuples: bool = False) -> Race:
    ys = np.array(observations(0, LONG))
    cls = pybayes.ExtendedKalmanFilter if name == "EKF" else pybayes.UnscentedKalmanFilter
    functions = (tuple_f, tuple_h) if tuples else (compiled_f, compiled_h)

    def ours() -> pybayes.Estimates:
        prior = pybayes.GaussPdf(MEAN, COV)
        return cls(*functions, Q, R, prior, obs_angles=[1]).run(ys)

    def check(out: pybayes.Estimates, theirs: Any) -> None:
        # dynamax adds 1e-9 to the diagonal of S, which is 1e-5 of the bearing's variance.
        np.testing.assert_allclose(out.means, theirs[0], rtol=1e-5, atol=1e-3)
        np.testing.assert_allclose(out.log_likelihoods.sum(), theirs[2], rtol=1e-5)

    title = f"{name} run, 4 x 2, Numba {'tuples' if tuples else 'functions'}, beside {peer}"
    return Race(title, target, len(ys), ours, {f"{peer} (jit)": jax_series(peer, name, ys)}, check)


def multiple_series_race() -> Race:
    ys = np.array(observations(0))

    def ours() -> np.ndarray:
        modes = [
            pybayes.ExtendedKalmanFilter(M, compiled_h, Q, R, pybayes.GaussPdf(MEAN, COV))
            for M in (A, TURN)
        ]
        return pybayes.IMMFilter(modes, SWITCH, START).run(ys).means[-1]

    by_steps = step_race("", None, multiple, {"filterpy": peer_multiple}, 0)
    check = partial(np.testing.assert_allclose, rtol=1e-7)
    return Race("IMM run, two EKFs, a Numba function", None, len(ys), ours, by_steps.peers, check)


def races() -> Iterator[Race]:
    def peers(by_filterpy: Callable[[], Any], kind: str) -> dict[str, Callable[[], Any]]:
        return {"filterpy": by_filterpy, "kalman-py": partial(kalman_py_filter, kind)}

    yield step_race(
        "EKF step, 4 states, Jacobians given", 4, extended, peers(PeerExtended, "extended")
    )
    for kind, target in (("vectorized", 10), ("by point", None)):
        make = partial(unscented, kind == "vectorized")
        yield step_race(f"UKF step, 4 states, {kind}", target, make, peers(peer_unscented, kind))
    cubature = partial(unscented, True, 0)
    yield step_race(
        "Cubature step, 4 states, vectorized", None, cubature, {"turbo-ckf": turbo_filter}
    )
    # filterpy's mode probabilities reuse the last likelihoods at a gap, so this series has none.
    yield step_race("IMM step, two EKFs", None, multiple, {"filterpy": peer_multiple}, 0)
    yield multiple_series_race()
    for name in ("EKF", "UKF"):
        yield series_race(name, "dynamax", 8)
        yield series_race(name, "dynamax", None, tuples=True)
        yield series_race(name, "kalman-py", None)
