"""Gaussian algebra on square roots of covariances.

A root ``S`` stands for the covariance ``S.T @ S``. Results are upper triangular; an argument may
be any root, with any number of rows. No covariance is ever formed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

import pybayes._core.arrays as arrays
import pybayes._core.roots as roots
from pybayes._core.types import Array
from pybayes.wrappers._linalg import PIVOT

__all__ = ["sqr_inversion", "sqr_marginalization"]


def sqr_marginalization(
    A: ArrayLike, b: ArrayLike, Q_sqr: ArrayLike | None, mu: ArrayLike, Sigma_sqr: ArrayLike
) -> tuple[Array, Array]:
    r"""Return the marginal of z, for :math:`x \sim N(\mu, \Sigma)`, :math:`z \sim N(A x + b, Q)`.

    .. math:: \mu_z = A \mu + b, \qquad \Sigma_z = A \Sigma A^T + Q

    Parameters
    ----------
    A : array_like, (j, n)
    b : array_like, (j,)
    Q_sqr : array_like, (j, j) or (j,), or None
        The root of the noise; None is no noise. Any root may be given as its diagonal.
    mu : array_like, (n,)
    Sigma_sqr : array_like, (n, n) or (n,)

    Returns
    -------
    mu_z : ndarray, (j,)
    Sigma_z_sqr : ndarray, (j, j)
    """
    matrix, mean, root, noise = _as_model(A, mu, Sigma_sqr, Q_sqr)
    offset = arrays.as_vector(b, len(matrix), "b")
    return matrix @ mean + offset, _root_of_sum(root @ matrix.T, noise)


def sqr_inversion(
    A: ArrayLike,
    mu: ArrayLike,
    Sigma_sqr: ArrayLike,
    mu_z: ArrayLike,
    Sigma_z_sqr: ArrayLike,
    Q_sqr: ArrayLike | None = None,
) -> tuple[Array, Array, Array]:
    r"""Return the posterior :math:`x \mid z \sim N(d + G z, \Lambda)` of `sqr_marginalization`.

    .. math::

        G = \Sigma A^T \Sigma_z^{-1}, \qquad d = \mu - G \mu_z, \qquad
        \Lambda = (I - G A) \Sigma (I - G A)^T + G Q G^T

    Parameters
    ----------
    A : array_like, (j, n)
    mu : array_like, (n,)
    Sigma_sqr : array_like, (n, n) or (n,)
    mu_z : array_like, (j,)
    Sigma_z_sqr : array_like, (j, j) or (j,)
        The marginal of z. If it is singular, coordinates that the others determine are ignored.
    Q_sqr : array_like, (j, j) or (j,), optional
        The same noise as in the marginal.

    Returns
    -------
    G : ndarray, (n, j)
    d : ndarray, (n,)
    Lambda_sqr : ndarray, (n, n)
    """
    matrix, mean, root, noise = _as_model(A, mu, Sigma_sqr, Q_sqr)
    j = len(matrix)
    z_mean = arrays.as_vector(mu_z, j, "mu_z")
    z_root, kept = _independent_part(_as_root(Sigma_z_sqr, j, "Sigma_z_sqr"))
    signal = root @ matrix.T
    G = np.zeros((len(mean), j))
    if len(kept) and len(root):
        whitened = solve_triangular(z_root, signal.T[kept], trans="T")
        G[:, kept] = solve_triangular(z_root, whitened @ root).T
    return G, mean - G @ z_mean, _root_of_sum(root - signal @ G.T, noise @ G.T)


def _as_model(
    A: ArrayLike, mu: ArrayLike, Sigma_sqr: ArrayLike, Q_sqr: ArrayLike | None
) -> tuple[Array, Array, Array, Array]:
    matrix = arrays.as_array(A, ("j", "n"), "A")
    j, n = matrix.shape
    if matrix.size == 0:
        raise ValueError(f"A must have at least one row and column, got shape {matrix.shape}")
    noise = np.empty((0, j)) if Q_sqr is None else _as_root(Q_sqr, j, "Q_sqr")
    return matrix, arrays.as_vector(mu, n, "mu"), _as_root(Sigma_sqr, n, "Sigma_sqr"), noise


def _as_root(value: ArrayLike, size: int, name: str) -> Array:
    root = arrays.as_floats(value, name)
    if root.ndim < 2:
        return np.diag(arrays.as_vector(root, size, name))
    return arrays.as_array(root, ("k", size), name)


def _root_of_sum(first: Array, second: Array) -> Array:
    size = first.shape[1]
    padding = np.zeros((max(0, size - len(first) - len(second)), size))
    return roots.triangle(np.vstack([first, second, padding])[None], size)[0]


def _independent_part(root: Array) -> tuple[Array, Any]:
    """An invertible triangular root of as many coordinates as have one, and their positions."""
    root = _root_of_sum(root, root[:0])
    scales = np.abs(root).max(axis=0)  # so that the rank does not depend on the units
    pivoted, order = qr(root / np.where(scales > 0, scales, 1), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(pivoted.diagonal()) > PIVOT * len(root))
    kept = np.sort(order[:rank])
    return _root_of_sum(root[:, kept], root[:0, kept]) if rank else root, kept
