"""The terms of an ensemble filter's model, in whichever form the user gave them.

Each keeps the user's `value`, and checks it again when used, since it may have been edited.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._numpy as _numpy
from pybayes._core.callbacks import Callback, is_function, takes_cond
from pybayes._core.state import TrackedArray
from pybayes._core.types import Array


class Map:
    """f or h: a function of the state, or a dense or sparse matrix of `shape`."""

    def __init__(self, name: str, value: Any, shape: tuple[int, int], vectorized: bool) -> None:
        self._name, self._callback, self.takes_cond = name, None, False
        if is_function(value):
            self._callback = Callback(value, name, shape[:1], vectorized)
            self.value = self._callback.function
            self.takes_cond = takes_cond(self.value, name == "f")
        else:
            self.value = _as_matrix(value, shape, name, "a function or a matrix")
            self._check_matrix()

    def apply(self, ensemble: Array, cond: Array | None) -> Array:
        """Return a new array with a row for each member."""
        if self._callback is not None:
            return self._callback.values(ensemble, cond if self.takes_cond else None).copy()
        with np.errstate(all="ignore"):
            values = np.ascontiguousarray(ensemble @ self.value.T)
        if not _numpy.all_finite(values):  # else it has overflowed, which the step reports
            self._check_matrix()
        return values

    def _check_matrix(self) -> None:
        if not np.isfinite(_extremes(self.value)).all():
            raise ValueError(f"{self._name} must be finite, but holds NaN or infinity")


class Noise:
    """Q or R: a covariance of `size` coordinates, or their variances. R must be invertible."""

    def __init__(self, name: str, value: Any, size: int | None) -> None:
        self.value = array = _as_dense(value, name, "a matrix or a vector of variances")
        self.size = size = size or (len(array) if array.ndim else 0)
        if not size or array.shape not in ((size,), (size, size)):
            k = size or "j"
            raise ValueError(
                f"{name} must have shape ({k}, {k}), or ({k},) for variances; got {array.shape}"
            )
        self._tracked, self._factored = TrackedArray(array, array.shape, name), arrays.NOTHING
        self.factors()

    def factors(self) -> tuple[Array, Array]:
        """Return the covariance and its upper root, as vectors if they are diagonal."""
        snapshot = self._tracked.checked()
        if snapshot is not self._factored:
            self._factors, self._factored = _factors(snapshot, self._tracked.name), snapshot
        return self._factors


class Localization:
    """Dense or sparse weights of `shape`, or None."""

    def __init__(self, value: Any, shape: tuple[int, int]) -> None:
        self.value = None if value is None else _as_matrix(value, shape, "localization", "a matrix")
        self.checked()

    def checked(self) -> Any:
        """Return an ndarray, a CSR matrix or None."""
        if self.value is not None:
            for weight in _extremes(self.value):
                if not -_linalg.SLACK <= weight <= 1 + _linalg.SLACK:  # a taper has rounding
                    raise ValueError(f"localization must be weights from 0 to 1, got {weight}")
        return self.value


def _factors(cov: Array, name: str) -> tuple[Array, Array]:
    if cov.ndim == 2 and np.count_nonzero(cov) == np.count_nonzero(cov.diagonal() > 0):
        cov = cov.diagonal()
    if cov.ndim == 2:
        arrays.check_covariance(cov, name)
        root = _linalg.cholesky(cov)
    elif cov.min() < 0:
        raise ValueError(f"{name} must not be negative, got {cov.min()} at [{cov.argmin()}]")
    else:
        root = np.sqrt(cov)
    scales = root.diagonal() if root.ndim == 2 else root
    if name == "R" and not scales.all():
        raise ValueError(
            f"R must be positive definite, but output {scales.argmin()} has no noise of its own; "
            f"give it a small variance"
        )
    return cov, root


def _as_dense(value: Any, name: str, wanted: str) -> Array:
    if value is None or callable(value) or _is_sparse(value) or isinstance(value, arrays.PerStep):
        raise TypeError(f"{name} must be {wanted}, got {value!r}")
    return arrays.as_floats(value, name)


def _as_matrix(value: Any, shape: tuple[int, int], name: str, wanted: str) -> Any:
    """Convert to a float64 ndarray or CSR matrix, without a copy if it is one."""
    if not _is_sparse(value):
        matrix: Any = _as_dense(value, name, wanted)
    elif value.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got {value.dtype} values")
    else:
        matrix = value.tocsr().astype(np.float64, copy=False)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    if matrix.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {matrix.shape}")
    return matrix


def _is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def _extremes(matrix: Any) -> tuple[float, float]:
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return entries.min(initial=0), entries.max(initial=0)
