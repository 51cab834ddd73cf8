"""Ill-conditioned models against the textbook recursions in 120-digit arithmetic."""

from typing import Any

import numpy as np
from models import Linear

import pybayes

MODELS, STEPS = 10_000, 4


def spread_covariance(rng: np.random.Generator, size: int, digits: float) -> np.ndarray:
    """Eigenvalues over `digits` orders of magnitude, along random directions."""
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    cov = rotation * 10 ** (-digits * rng.random(size)) @ rotation.T
    return (cov + cov.T) / 2


def hard_model(seed: int) -> Linear:
    """A wide prior, small noises, nearly parallel sensors and gaps, each to a random degree."""
    rng = np.random.default_rng(seed)
    n, j = rng.choice([1, 2, 2, 3, 3, 5]), rng.integers(1, 3)
    A = np.eye(n) + rng.normal(size=(n, n)) * 10 ** rng.uniform(-3, 0)
    C = rng.normal(size=n) + rng.normal(size=(j, n)) * 10 ** rng.uniform(-6, 0)
    Q = spread_covariance(rng, n, 6) * 10 ** rng.uniform(-10, 0)
    R = spread_covariance(rng, j, 3) * 10 ** rng.uniform(-6, 0)
    cov = spread_covariance(rng, n, 6) * 10 ** rng.uniform(0, 8)

    def draw(cov: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(cov) @ rng.normal(size=len(cov))

    x, ys = draw(cov), []
    for _ in range(STEPS):
        x = A @ x + draw(Q)
        ys.append(C @ x + draw(R) if rng.random() > 0.15 else np.full(j, np.nan))
    return Linear(A, C, Q, R, np.zeros(n), cov, np.array(ys))


def precise_smoother(model: Linear) -> list[np.ndarray]:
    """The smoothed means and covariances, and the predicted covariances."""
    import mpmath

    with mpmath.workdps(120):
        precise: Any = np.frompyfunc(mpmath.mpf, 1, 1)

        def inverse(matrix: np.ndarray) -> np.ndarray:
            return np.array(mpmath.inverse(mpmath.matrix(matrix.tolist())).tolist())

        A, C, Q, R, m, P = map(precise, model[:6])
        steps = []
        for y in model.ys:
            predicted = m, P = A @ m, A @ P @ A.T + Q
            if not np.isnan(y[0]):
                gain = P @ C.T @ inverse(C @ P @ C.T + R)
                m, P = m + gain @ (precise(y) - C @ m), P - gain @ C @ P
            steps.append([m, P, *predicted])
        for now, later in zip(steps[-2::-1], steps[:0:-1], strict=True):
            gain = now[1] @ A.T @ inverse(later[3])
            now[0] = now[0] + gain @ (later[0] - later[2])
            now[1] = now[1] + gain @ (later[1] - later[3]) @ gain.T
        return [np.array([step[field] for step in steps], float) for field in (0, 1, 3)]


def error(out: pybayes.Estimates, means: np.ndarray, covs: np.ndarray) -> float:
    """The worst error of any mean or covariance, in units of the true standard deviations."""
    scales = np.sqrt(np.einsum("tii->ti", covs))
    in_covs = np.abs(out.covs - covs) / (scales[:, :, None] * scales[:, None, :])
    return max((np.abs(out.means - means) / scales).max(), in_covs.max())


def conditioning(count: int = MODELS) -> str:
    """10^4 ill-conditioned models are smoothed as mpmath smooths them."""
    classes = pybayes.KalmanFilter, pybayes.SquareRootKalmanFilter
    errors, ratios = np.empty((count, 2)), np.empty(count)
    for seed in range(count):
        model = hard_model(seed)
        *expected, predicted = precise_smoother(model)
        # How much wider than the noise a prediction is sets what a covariance can resolve.
        ratios[seed] = np.linalg.eigvalsh(predicted).max() / np.linalg.eigvalsh(model.R)[0]
        for column, cls in enumerate(classes):
            out = model.filter(cls).smooth(model.ys)
            assert (out.covs == out.covs.swapaxes(1, 2)).all(), seed
            assert (np.einsum("tii->ti", out.covs) >= 0).all(), seed
            errors[seed, column] = error(out, *expected)

    lines = ["prediction / noise, models: median and worst error, plain | square root"]
    for low, high in [(0, 1e6), (1e6, 1e9), (1e9, 1e12), (1e12, np.inf)]:
        some = errors[(low <= ratios) & (ratios < high)]
        figures = " | ".join(f"{np.median(column):.0e} {column.max():.0e}" for column in some.T)
        lines.append(f"{low:g} to {high:g}, {len(some)}: {figures}")
    assert errors[:, 1].max() < 1e-4, lines
    assert (errors[:, 0] < 1e-12 * np.maximum(ratios, 1e4)).all(), lines
    return "\n    ".join(lines)
