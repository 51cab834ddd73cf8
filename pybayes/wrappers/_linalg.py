"""Small dense linear algebra on covariances that may be singular."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from pybayes._core.types import Array

# Why a matrix is no covariance.
ASYMMETRIC, INDEFINITE = 1, 2

# A covariance may be off by SLACK of its own entries, as one rounded to float32 is, plus FLOOR of
# its largest variance, as one computed by subtraction is.
SLACK, FLOOR = 1e-6, 1e-14
# A conditional variance under PIVOT * size of the marginal one is rounding noise: it is zero.
PIVOT = 8 * np.finfo(np.float64).eps
# One under SUSPECT of it may be too, if its regression on the others has large terms that cancel.
SUSPECT = 1e-8
# A coordinate without variance may miss its value by this share of the numbers involved.
ON_SUPPORT = 1e-7

LOG_2PI = math.log(2 * math.pi)


def covariance_fault(covs: Array) -> tuple[int, int]:
    """Find the first of the finite matrices (..., n, n) that is plainly no covariance.

    Returns its flat position and ASYMMETRIC or INDEFINITE, or (0, 0) if all are sound.
    """
    if covs.size == 0:
        return 0, 0
    n = covs.shape[-1]
    covs = covs.reshape(-1, n, n)
    variances = np.abs(np.diagonal(covs, axis1=1, axis2=2))
    slack = SLACK * variances + FLOOR * variances.max(axis=1, keepdims=True) + 1e-300
    root = np.sqrt(slack)
    asymmetric = np.abs(covs - covs.swapaxes(1, 2)) > root[:, :, None] * root[:, None, :]
    padded = covs + slack[:, :, None] * np.eye(n)
    if not asymmetric.any():
        try:
            np.linalg.cholesky(padded)
            return 0, 0
        except np.linalg.LinAlgError:
            pass
    for position, matrix in enumerate(padded):
        if asymmetric[position].any():
            return position, ASYMMETRIC
        if lapack.dpotrf(matrix, lower=True)[1]:
            return position, INDEFINITE
    return 0, 0


def cholesky(covs: Array) -> Array:
    """Upper triangular S with S.T @ S = cov, for each of (..., n, n).

    A coordinate that those before it determine gets a row of zeros.
    """
    n = covs.shape[-1]
    roots = np.zeros(covs.shape)
    for i in range(n):
        row = covs[..., i, i:] - (roots[..., None, :i, i] @ roots[..., :i, i:])[..., 0, :]
        variance = np.abs(covs[..., i, i, None])
        kept = row[..., :1] > PIVOT * n * variance
        if i and (suspect := kept & (row[..., :1] < SUSPECT * variance)).any():
            before = roots[..., :i, :i] + np.eye(i) * (roots[..., :i, :i] == 0)
            mix = np.linalg.solve(before, roots[..., :i, i, None])
            terms = (covs.diagonal(0, -2, -1)[..., None, :i] @ mix**2)[..., 0]
            kept &= ~suspect | (row[..., :1] > PIVOT * (n * variance + terms))
        roots[..., i, i:] = row / np.sqrt(np.where(kept, row[..., :1], np.inf))
    return roots


def gauss_log_density(x: Array, mean: Array, root: Array) -> float:
    """log N(x; mean, root.T @ root) for a `root` from `cholesky`.

    A determined coordinate adds nothing where it has its value, and gives -inf elsewhere.
    """
    whitened = np.zeros(len(x))
    total = 0.0
    for i, scale in enumerate(root.diagonal().tolist()):
        explained = float(root[:i, i] @ whitened[:i])
        residual = float(x[i]) - float(mean[i]) - explained
        if scale > 0:
            whitened[i] = z = residual / scale
            total -= 0.5 * (LOG_2PI + z * z) + math.log(scale)
            if total == -math.inf:  # going on could give NaN
                break
        elif abs(residual) > ON_SUPPORT * (abs(x[i]) + abs(mean[i]) + np.abs(root[:i, i]).sum()):
            return -math.inf
    return total


def squared_distance(v: Array, root: Array) -> float:
    """v' S^-1 v for a `root` of S from `cholesky`, over the coordinates that have variance."""
    whitened = np.zeros(len(v))
    for i, scale in enumerate(root.diagonal().tolist()):
        if scale > 0:
            whitened[i] = (v[i] - root[:i, i] @ whitened[:i]) / scale
    return float(whitened @ whitened)
