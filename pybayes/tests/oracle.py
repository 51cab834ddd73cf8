"""Random linear models, and their exact answers from the dense joint Gaussian."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import pybayes


def random_covariance(rng, size, rank=None):
    """Dense and correlated; of full rank unless told."""
    factor = rng.normal(size=(size, size + 2 if rank is None else rank))
    return factor @ factor.T / max(factor.shape[1], 1)


def random_transition(rng, size):
    A = rng.normal(size=(size, size))
    return A * 0.95 / np.linalg.norm(A, 2)


def with_gaps(rng, ys, steps=0.2, coordinates=0.2):
    ys = ys.copy()
    ys[rng.random(ys.shape[:-1]) < steps] = np.nan
    ys[rng.random(ys.shape) < coordinates] = np.nan
    return ys


class Model(NamedTuple):
    """A `Filter`'s model with every part given for each step: the prior is before step 0."""

    A: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    d: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    def filter(self, cls=None):
        """A filter with the first step's matrices, whose control input is `controls()`."""
        j, n = self.C.shape[1:]
        B, D = np.eye(n, n + j), np.eye(j, n + j, n)
        A, C, Q, R = (part[0].copy() for part in (self.A, self.C, self.Q, self.R))
        return (cls or pybayes.KalmanFilter)(
            A, B, C, D, Q, R, pybayes.GaussPdf(self.mean, self.cov)
        )

    def controls(self):
        return np.hstack([self.b, self.d])

    def per_step(self):
        return {name: pybayes.PerStep(getattr(self, name)) for name in "ACQR"}


def random_model(rng, n, j, steps, varying=False):
    def part(draw):
        return np.array([draw() for _ in range(steps)] if varying else [draw()] * steps)

    return Model(
        A=part(lambda: random_transition(rng, n)),
        b=rng.normal(size=(steps, n)),
        Q=part(lambda: random_covariance(rng, n)),
        C=part(lambda: rng.normal(size=(j, n))),
        d=rng.normal(size=(steps, j)),
        R=part(lambda: random_covariance(rng, j)),
        mean=rng.normal(size=n),
        cov=random_covariance(rng, n),
    )


def joint(model):
    """The mean and covariance of all states, then of all observations, and their cross term."""
    steps, n = model.b.shape
    response, mean = np.eye(n, n * (steps + 1)), model.mean  # to the prior and to each noise
    responses, means = [], []
    for t in range(steps):
        response = model.A[t] @ response + np.eye(n, n * (steps + 1), n * (t + 1))
        mean = model.A[t] @ mean + model.b[t]
        responses.append(response)
        means.append(mean)
    F, x_mean, C = np.vstack(responses), np.concatenate(means), block_diag(*model.C)
    x_cov = F @ block_diag(model.cov, *model.Q) @ F.T
    y_cov = C @ x_cov @ C.T + block_diag(*model.R)
    return x_mean, x_cov, C @ x_mean + model.d.ravel(), y_cov, x_cov @ C.T


def exact(model, ys):
    """Filtered and smoothed `Estimates`, each by conditioning the joint Gaussian."""
    steps, n = model.b.shape
    x_mean, x_cov, y_mean, y_cov, cross = joint(model)
    y = ys.ravel()

    def given(count, t):
        seen = np.flatnonzero(~np.isnan(y[: count * ys.shape[1]]))
        state = slice(t * n, (t + 1) * n)
        S, v, U = y_cov[np.ix_(seen, seen)], y[seen] - y_mean[seen], cross[state][:, seen]
        weights = np.linalg.solve(S, np.column_stack([v, U.T]))
        total = -0.5 * (v @ weights[:, 0] + np.linalg.slogdet(2 * np.pi * S)[1])
        return x_mean[state] + U @ weights[:, 0], x_cov[state, state] - U @ weights[:, 1:], total

    means, covs, totals = map(np.array, zip(*(given(t + 1, t) for t in range(steps)), strict=True))
    filtered = pybayes.Estimates(means, covs, np.diff(totals, prepend=0))
    means, covs, _ = map(np.array, zip(*(given(steps, t) for t in range(steps)), strict=True))
    return filtered, filtered._replace(means=means, covs=covs)


def assert_estimates_equal(actual, expected, tolerance=1e-9):
    for name, field in expected._asdict().items():
        np.testing.assert_allclose(getattr(actual, name), field, tolerance, tolerance, err_msg=name)
