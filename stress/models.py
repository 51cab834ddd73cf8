"""The linear models and data that the benchmarks share."""

from typing import NamedTuple

import numpy as np

import pybayes


class Linear(NamedTuple):
    """A dense model with correlated noise; the prior is on the step before `ys[0]`."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    ys: np.ndarray

    def filter(self, cls: type = pybayes.KalmanFilter) -> pybayes.KalmanFilter:
        prior = pybayes.GaussPdf(self.mean, self.cov)
        return cls(self.A, None, self.C, None, self.Q, self.R, prior)

    def first_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior on the step of `ys[0]`, where state space models want it."""
        return self.A @ self.mean, self.A @ self.cov @ self.A.T + self.Q

    def missing(self) -> np.ndarray:
        return np.isnan(self.ys[:, 0])


def linear(n: int, j: int, steps: int, missing: float = 0.1, seed: int = 0) -> Linear:
    """Draw a stable model of n states and j outputs, and a series with random gaps from it."""
    rng = np.random.default_rng(seed)

    def covariance(size: int) -> np.ndarray:
        factor = rng.normal(size=(size, 2 * size + 2))
        return factor @ factor.T / factor.shape[1]

    A = rng.normal(size=(n, n))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    C, Q, R = rng.normal(size=(j, n)) / np.sqrt(n), covariance(n), covariance(j)
    states = rng.multivariate_normal(np.zeros(n), Q, steps)
    for t in range(1, steps):
        states[t] += A @ states[t - 1]
    ys = states @ C.T + rng.multivariate_normal(np.zeros(j), R, steps)
    ys[rng.random(steps) < missing] = np.nan
    return Linear(A, C, Q, R, np.zeros(n), np.eye(n), ys)
