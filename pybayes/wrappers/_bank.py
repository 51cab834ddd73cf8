"""One step of many Kalman filters; the C twin has one in each vector lane.

`means` are (N, n) and `covs` (N, n, n). A, Q and R are one matrix or a stack. Of a covariance only
the lower triangle is read. No argument is written to. Overflow shows in the results.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pybayes._core.types import Array
from pybayes.wrappers._linalg import LOG_2PI, ON_SUPPORT, PIVOT, SUSPECT


def _mirrored(covs: Array) -> Array:
    return np.where(np.tri(covs.shape[-1], dtype=bool), covs, covs.swapaxes(-1, -2))


def _unmixing(covs: Array) -> tuple[Array, Array]:
    """Unit lower triangular W and the diagonal of W cov W', which is zero where only rounding."""
    count, j = covs.shape[:2]
    left, W, pivots = covs.copy(), np.tile(np.eye(j), (count, 1, 1)), np.empty((count, j))
    for i in range(j):
        kept = left[:, i, i] > PIVOT * j * np.abs(covs[:, i, i])
        pivots[:, i] = np.where(kept, left[:, i, i], 0)
        weights = left[:, i + 1 :, i, None] / np.where(kept, pivots[:, i], np.inf)[:, None, None]
        left[:, i + 1 :] -= weights * left[:, None, :, i]
        W[:, i + 1 :] -= weights * W[:, None, i]
    return W, pivots


@np.errstate(all="ignore")
def predict(means: Array, covs: Array, A: Array, Q: Array) -> tuple[Array, Array]:
    """Return A x and A P A' + Q."""
    return (A @ means[:, :, None])[:, :, 0], _mirrored(A @ _mirrored(covs) @ A.swapaxes(-1, -2) + Q)


@np.errstate(all="ignore")
def distances(means: Array, covs: Array, C: Array, R: Array, ys: Array) -> Array | None:
    """Return v' (C P C' + R)^-1 v, for v = y - C x, of each member and each of the finite `ys`.

    An output without variance adds nothing where it has its value, and infinity elsewhere.
    Returns None if C x or C P C' overflows.
    """
    predicted, S = means @ C.T, _mirrored(C @ _mirrored(covs) @ C.T + R)
    if not (np.isfinite(predicted).all() and np.isfinite(S).all()):
        return None
    W, pivots = _unmixing(S)
    known = pivots == 0
    W /= np.sqrt(np.where(known, 1, pivots))[:, :, None]
    z = W @ (ys.T - predicted[:, :, None])
    size = np.abs(predicted) + np.sqrt(np.abs(np.diagonal(S, axis1=1, axis2=2)))
    z[known] = np.where(np.abs(z[known]) > ON_SUPPORT * size[known, None], np.inf, 0)
    return np.einsum("ijk,ijk->ik", z, z)


def _observe(x: Array, P: Array, rows: Array, noises: Array, ys: Array) -> tuple[Array, ...]:
    """Update each member by its own independent outputs, one at a time; also return deviances."""
    deviance = np.zeros(len(x))
    for c, r, y in zip(rows.swapaxes(0, 1), noises.T, ys.T, strict=True):
        u = np.einsum("iab,ib->ia", P, c)
        f, v = np.maximum((c * u).sum(1), 0) + r, y - (c * x).sum(1)
        k = u / f[:, None]
        x = x + k * v[:, None]
        deviance += np.log(f) + v / f * v
        # P - k u', less the part of its rounding error that c sees, is as good as Joseph's form.
        P = _mirrored(P - k[:, :, None] * u[:, None, :])
        error = np.einsum("iab,ib->ia", P, c) - r[:, None] * k
        error -= 0.5 * (c * error).sum(1, keepdims=True) * k
        P = _mirrored(P - k[:, :, None] * error[:, None, :] - error[:, :, None] * k[:, None, :])
    return x, P, deviance


@np.errstate(all="ignore")
def update(
    means: Array, covs: Array, C: Array, R: Array, ys: Array, rows: NDArray[np.intp]
) -> tuple[Array, Array, Array] | None:
    """Give ys[i], with noise R[i], to member rows[i] in turn; also return the log-likelihoods.

    Returns None if an observed output has no noise of its own, or so little as may be rounding.
    """
    # A missing output becomes a row of zeros with variance 1, which changes nothing.
    seen = ys == ys
    R = np.where(seen[:, :, None] & seen[:, None, :], _mirrored(R), np.eye(len(C)))
    W, noises = _unmixing(R)
    if (noises <= SUSPECT * np.abs(R.diagonal(0, 1, 2))).any():
        return None
    Cs, ys = W @ (seen[:, :, None] * C), (W @ np.where(seen, ys, 0)[:, :, None])[:, :, 0]
    means, covs, deviances = means.copy(), covs.copy(), np.empty(len(ys))
    waiting = np.arange(len(ys))
    while len(waiting):
        members, firsts = np.unique(rows[waiting], return_index=True)
        now, waiting = waiting[firsts], np.delete(waiting, firsts)
        means[members], covs[members], deviances[now] = _observe(
            means[members], _mirrored(covs[members]), Cs[now], noises[now], ys[now]
        )
    return means, covs, 0 - 0.5 * (deviances + LOG_2PI * seen.sum(1))
