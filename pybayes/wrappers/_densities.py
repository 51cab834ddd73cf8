"""Log densities of whole clouds, and the small chores that each call to a density has.

Arguments hold one point a row. Where two of them do, either may have a single row, which then
goes with every row of the other.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pybayes._core.types import Array
from pybayes.wrappers import _linalg, _numpy


def paired_rows(first: Array, second: Array) -> int:
    """The number of pairs that the rows of two arrays make."""
    return len(second) if len(first) == 1 else len(first)


def is_rows(value: Any, width: int) -> bool:
    """Tell whether `value` is a finite float64 array (N, width) that kernels can read as it is."""
    if not (_numpy.is_floats(value) and value.ndim == 2 and value.shape[1] == width):
        return False
    return value.flags.c_contiguous and value.flags.aligned and _numpy.all_finite(value)


def as_row(vector: Array) -> Array:
    """A contiguous vector as a single row, which may share its memory."""
    return vector[None]


def get_row(matrix: Array, row: int) -> Array:
    """A copy of one row, or of the only one."""
    return matrix[row if len(matrix) > 1 else 0].copy()


def set_row(matrix: Array, row: int, values: Array) -> None:
    """Write contiguous `values` to one row, which has their shape."""
    matrix[row] = values


def set_item(vector: Array, position: int, value: float) -> None:
    """Write one number."""
    vector[position] = value


def get_columns(first: Array, second: Array, index: Any) -> Array:
    """A copy of the columns `index` of two arrays side by side.

    It has a single row if each array that it takes from has.
    """
    split = first.shape[1]
    columns = [first[:, i] if i < split else second[:, i - split] for i in index.tolist()]
    return np.stack(np.broadcast_arrays(*columns), axis=1) if columns else np.empty((1, 0))


def set_columns(matrix: Array, index: Any, values: Array) -> None:
    """Write `values` (N, len(index)) to the columns `index`."""
    matrix[:, index] = values


def all_above(array: Array, bound: float) -> bool:
    """Tell whether every number of a contiguous array is finite and greater than `bound`."""
    return array.size == 0 or bool(array.min() > bound and array.max() < math.inf)


def exp(array: Array) -> Array:
    """The exponential of a contiguous array, without warnings."""
    with np.errstate(over="ignore"):
        return np.exp(array)


def log(array: Array) -> Array:
    """The logarithm of a contiguous array, without warnings."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(array)


def affine(conds: Array, A: Array, b: Array) -> Array:
    """A c + b for each row c of `conds`, (N, d)."""
    # A product with a transposed or 1 x 1 matrix misses the fast paths of matmul.
    mapped = conds * A if A.shape == (1, 1) else conds @ np.ascontiguousarray(A.T)
    if b.any():
        mapped += b
    return mapped


def _from_roots(xs: Array, means: Array, roots: Array) -> Array:
    """`_linalg.gauss_log_density` for rows, and `roots` (1 or N, d, d)."""
    whitened = xs - means
    total = np.zeros(len(whitened))
    for i in range(whitened.shape[1]):
        above, scale = roots[:, :i, i], roots[:, i, i]
        residual = whitened[:, i] - (above * whitened[:, :i]).sum(axis=1)
        free = scale > 0
        whitened[:, i] = z = residual / np.where(free, scale, np.inf)
        total -= 0.5 * (z * z + free * _linalg.LOG_2PI) + np.log(np.where(free, scale, 1))
        if not free.all():
            size = np.abs(xs[:, i]) + np.abs(means[:, i]) + np.abs(above).sum(axis=1)
            total[~free & (np.abs(residual) > _linalg.ON_SUPPORT * size)] = -np.inf
    return np.fmax(total, -np.inf)  # the inputs are finite, so NaN means that z overflowed


def linear_gauss_log(xs: Array, conds: Array, A: Array, b: Array, root: Array) -> Array:
    """log N(x; A c + b, root.T @ root) for a `root` from `_linalg.cholesky`, (N,)."""
    means = affine(conds, A, b) if A.size else b[None].repeat(len(conds), axis=0)
    scales = root.diagonal()
    with np.errstate(over="ignore", invalid="ignore"):
        if not scales.all():
            return _from_roots(xs, means, root[None])
        residuals = np.subtract(means, xs, out=means if len(xs) == 1 else None)
        if len(b) == 1:
            total = residuals[:, 0]
            total /= scales[0]
            total *= total
        else:
            whitened = residuals @ np.linalg.inv(root)
            total = np.einsum("ni,ni->n", whitened, whitened)
            np.fmin(total, np.inf, out=total)
    total *= -0.5
    total -= 0.5 * len(b) * _linalg.LOG_2PI + np.log(scales).sum()
    return total


def gauss_log(xs: Array, means: Array, covs: Array) -> Array:
    """log N(x; mean, cov) for `means` (M, d) and `covs` (M, d, d), (N,)."""
    with np.errstate(over="ignore", invalid="ignore"):
        if means.shape[1] > 1 or not all_above(covs, 0):
            return _from_roots(xs, means, _linalg.cholesky(covs))
        variances = covs[:, 0, 0]
        total = xs[:, 0] - means[:, 0]
        total *= total / variances
    total += np.log(variances)
    total += _linalg.LOG_2PI
    total *= -0.5
    return total


def gamma_log(xs: Array, shape: float, scales: Array, inverse: bool) -> Array:
    """The log density, (N,), of what `_random.gamma` draws, at `xs` (N or 1, 1)."""
    x, scale = xs[:, 0], scales[:, 0]
    power = -(shape + 1) if inverse else shape - 1
    with np.errstate(all="ignore"):
        log_scale = np.log(scale)
        total = -math.lgamma(shape) - (scale / x if inverse else x / scale) - log_scale
        if power:
            total += power * (np.log(x) - log_scale)
    return np.where(x <= 0 if inverse else x < 0, -np.inf, total)
