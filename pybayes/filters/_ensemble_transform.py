"""The update of an ensemble Kalman filter, by the symmetric square root, on BLAS and LAPACK.

Let A be the N members' deviations from their mean, (N, n). Let S be those of their outputs, (j, N),
and d the innovation, both whitened by R, with S divided by sqrt(N - 1). The mean moves by
``A' (I + S'S)^-1 S' d / sqrt(N - 1)``, and A becomes ``(I + S'S)^-1/2 A``. Both are worked out in
the span of the rows of S, so a step is cheap if either N or j is small.

With localization each state has an S and a d of its own, in which an output's precision is
multiplied by its weight: the local ensemble transform Kalman filter.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

import pybayes._core.threads as threads
from pybayes._core.types import Array
from pybayes.filters.gaussian import IMPOSSIBLE, OVERFLOW, ImpossibleError
from pybayes.wrappers._linalg import LOG_2PI

# Up to this sum of squares of S, its Gram matrix keeps eight digits, and is quicker than an SVD.
_MILD = 1e7
_BLOCK = 2048  # the states of one task
_BATCH = 2**19  # the numbers gathered for one call of LAPACK


class Outputs(NamedTuple):
    """What a sensor is predicted to show."""

    members: Array
    """(N, j), without noise."""
    R: Array
    """(j, j), or the variances (j,)."""
    root: Array
    """Upper triangular, or the standard deviations."""


def update(ensemble: Array, outputs: Outputs, y: Array, localization: Any) -> tuple[Array, Any]:
    """Return a new ensemble given `y`, and the log density of `y` if that came for free."""
    seen, deviations = np.flatnonzero(y == y), ensemble - ensemble.mean(0)
    if localization is None:
        increments, log_likelihood = _global(deviations, outputs, y, seen)
    else:
        increments, log_likelihood = _local(deviations, outputs, y, seen, localization), None
    increments += ensemble
    return increments, log_likelihood


def log_density(outputs: Outputs, y: Array) -> float:
    """The normal log density of `y`, for the outputs' mean, and their covariance plus R."""
    try:
        return _global(np.empty((len(outputs.members), 0)), outputs, y, np.flatnonzero(y == y))[1]
    except ImpossibleError:
        return -math.inf


def _global(deviations: Array, outputs: Outputs, y: Array, seen: Any) -> tuple[Array, float]:
    root = outputs.root
    if len(seen) < len(y):
        root = root[seen] if root.ndim == 1 else np.linalg.cholesky(outputs.R[seen][:, seen]).T
    rows = _stacked(outputs, y, seen)
    if root.ndim == 1:
        rows /= root[:, None]
    else:
        rows, root = solve_triangular(root, rows, "T", check_finite=False), root.diagonal()
    _check_range(rows)
    S, d = rows[:, :-1], rows[:, -1]
    basis, mix, shift, eigenvalues = (part[0] for part in _transforms(rows[None]))
    # d' (I + S S')^-1 d as a sum of squares, in which nothing cancels.
    misfit = d - S @ shift
    deviance = misfit @ misfit + shift @ shift + np.log1p(eigenvalues).sum()
    log_likelihood = -0.5 * (deviance + len(d) * LOG_2PI) - np.log(root).sum()
    if basis.shape[1] == len(basis):
        return mix @ basis.T @ deviations, float(log_likelihood)
    return mix @ (basis.T @ deviations), float(log_likelihood)


def _local(deviations: Array, outputs: Outputs, y: Array, seen: Any, localization: Any) -> Array:
    rows, scales = np.zeros((len(y), len(deviations) + 1)), outputs.root
    correlations = None
    if scales.ndim == 2:
        scales = np.sqrt(outputs.R.diagonal())
        correlations = outputs.R / np.outer(scales, scales)
    rows[seen] = _stacked(outputs, y, seen) / scales[seen, None]
    _check_range(rows)
    increments = np.zeros(deviations.shape)
    task = functools.partial(
        _update_block, deviations, increments, rows, correlations, localization, y == y
    )
    threads.for_each(task, math.ceil(deviations.shape[1] / _BLOCK))
    return increments


def _update_block(
    deviations: Array,
    increments: Array,
    rows: Array,
    correlations: Array | None,
    localization: Any,
    seen: Any,
    block: int,
) -> None:
    """Fill in the `increments` of a block of states. Those with as many outputs go together."""
    first = block * _BLOCK
    states, columns, weights = _entries(localization, first, first + _BLOCK)
    used = seen[columns] & (weights > 0)
    counts, columns, roots = np.bincount(states[used]), columns[used], np.sqrt(weights[used])
    starts = counts.cumsum() - counts
    for count in np.unique(counts[counts > 0]).tolist():
        alike = np.flatnonzero(counts == count)
        width = rows.shape[1] + (0 if correlations is None else count)
        size = max(_BATCH // (count * width), 1)
        for batch in np.split(alike, range(size, len(alike), size)):
            threads.check_abandoned()
            at = starts[batch, None] + np.arange(count)
            near = columns[at]
            local = rows[near] * roots[at, None]
            if correlations is not None:
                lower = np.linalg.cholesky(correlations[near[:, :, None], near[:, None, :]])
                local = np.linalg.solve(lower, local)
            basis, mix, _, _ = _transforms(local)
            own = deviations.T[first + batch, :, None]
            increments.T[first + batch] = (mix @ (basis.swapaxes(1, 2) @ own))[:, :, 0]


def _entries(weights: Any, start: int, stop: int) -> tuple[Any, Any, Array]:
    """The entries in some rows of a dense or CSR matrix: row from `start`, column and value."""
    if isinstance(weights, np.ndarray):
        rows, columns = np.nonzero(weights[start:stop])
        return rows, columns, weights[start + rows, columns]
    edges = weights.indptr[start : stop + 1]
    rows, span = np.arange(len(edges) - 1).repeat(np.diff(edges)), slice(edges[0], edges[-1])
    return rows, weights.indices[span], weights.data[span]


def _stacked(outputs: Outputs, y: Array, seen: Any) -> Array:
    """[S d] before whitening, with a row for each output that is `seen`."""
    members = outputs.members if len(seen) == len(y) else outputs.members[:, seen]
    mean, rows = members.mean(0), np.empty((len(seen), len(members) + 1))
    rows[:, :-1], rows[:, -1] = (members - mean).T / math.sqrt(len(members) - 1), y[seen] - mean
    return rows


def _check_range(rows: Array) -> None:
    squares = np.einsum("ij,ij->j", rows, rows)
    if not math.isfinite(squares[:-1].sum()):
        raise FloatingPointError(OVERFLOW.format(""))
    if not math.isfinite(squares[-1]):
        raise ImpossibleError(IMPOSSIBLE.format("yt"))


def _transforms(rows: Array) -> tuple[Array, Array, Array, Array]:
    """Solve a stack of problems [S d], (G, j, N + 1), for r = min(j, N).

    Returns
    -------
    basis, mix : ndarray, (G, N, r)
        The members move by ``mix @ basis.T @ A``.
    shift : ndarray, (G, N)
        (I + S'S)^-1 S' d.
    eigenvalues : ndarray, (G, r)
        Those of S'S.
    """
    S, d = rows[:, :, :-1], rows[:, :, -1:]
    St, (j, count) = S.swapaxes(1, 2), S.shape[1:]
    gram = S @ St if j < count else St @ S
    # The columns of `basis` are eigenvectors of S'S, and S'd is `basis @ coordinates`. `ratio` is
    # each one's eigenvalue over its squared length.
    if np.einsum("gii->g", gram).max() > _MILD:
        V, singular, Ut = np.linalg.svd(S, full_matrices=False)
        eigenvalues, basis = singular**2, Ut.swapaxes(1, 2)
        coordinates, ratio = singular * (V.swapaxes(1, 2) @ d)[:, :, 0], eigenvalues
    elif j < count:
        eigenvalues, V = np.linalg.eigh(gram)
        basis, coordinates, ratio = St @ V, (V.swapaxes(1, 2) @ d)[:, :, 0], 1.0
    else:
        eigenvalues, basis = np.linalg.eigh(gram)
        coordinates, ratio = (basis.swapaxes(1, 2) @ (St @ d))[:, :, 0], eigenvalues
    root, coordinates = np.sqrt(1 + eigenvalues), coordinates / (1 + eigenvalues)
    # This is (1 / root - 1) / length^2, safe where an eigenvector's length is 0.
    shrink = -ratio / (root * (1 + root))
    mix = basis * shrink[:, None] + coordinates[:, None] / math.sqrt(count - 1)
    return basis, mix, (basis @ coordinates[:, :, None])[:, :, 0], eigenvalues
