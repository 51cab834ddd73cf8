"""Checking and converting arguments, once, at the public boundary.

The ``as_*`` functions return contiguous float64 arrays, except where they say otherwise. A result
may be the caller's own array, so it must not be written to.
"""

from __future__ import annotations

import contextvars
import operator
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array

Shape = tuple[int | str, ...]  # a str stands for an axis of any length, and names it in errors

_MASKED = frozenset([np.ma.MaskedArray, type(np.ma.masked)])

NOTHING: Array = np.empty(0)
NOTHING.flags.writeable = False

_global_stream: np.random.Generator | None = None  # kept, as making one costs more than a draw
# What stands in for that stream, inside a Markov chain.
DEFAULT_GENERATOR: Any = contextvars.ContextVar("default_generator", default=None)


def as_floats(value: Any, name: str) -> Array:
    """Convert to a float64 ndarray in any layout; masked and pandas-missing entries become NaN."""
    if _numpy.is_floats(value):
        return value
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, got None")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floats(np.asarray(value.data), name))
    if isinstance(value, (list, tuple)) and not _MASKED.isdisjoint(map(type, value)):
        value = [as_floats(row, name) for row in value]  # np.asarray would drop the masks
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind != "O":
        example = f" such as {array.flat[0].item()!r}" if array.size else ""
        raise TypeError(f"{name} must hold real numbers, got {array.dtype} values{example}")
    return np.array([_entry(item, name) for item in array.flat]).reshape(array.shape)


def _entry(item: Any, name: str) -> float:
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, (str, bytes, complex)) or not hasattr(item, "__float__"):
        raise TypeError(f"{name} must hold real numbers, got {item!r}")
    return float(item)


def check_shape(array: Array, shape: Shape, name: str) -> None:
    """Refuse any shape but `shape`."""
    if not _numpy.has_shape(array, shape):
        expected = str(shape).replace("'", "")
        raise ValueError(f"{name} must have shape {expected}, got {array.shape}")


def _located(array: Array, bad: Any) -> str:
    position = np.argwhere(bad)[0].tolist()
    return f"{array[tuple(position)]} at {position}" if position else str(array)


def check_finite(array: Array, name: str) -> None:
    """Refuse NaN and infinity in a contiguous array."""
    if not _numpy.all_finite(array):
        raise ValueError(f"{name} must be finite, got {_located(array, ~np.isfinite(array))}")


def check_not_infinite(array: Array, name: str) -> None:
    """Refuse infinity in contiguous data, where NaN means missing."""
    if _numpy.any_infinite(array):
        found = _located(array, np.isinf(array))
        raise ValueError(f"{name} must be finite, or NaN where missing; got {found}")


def check_covariance(covs: Array, name: str) -> None:
    """Refuse finite matrices (..., n, n) that are plainly asymmetric or indefinite."""
    position, fault = _linalg.covariance_fault(covs)
    if fault:
        index = [int(i) for i in np.unravel_index(position, covs.shape[:-2])]
        matrix = covs[tuple(index)]
        label = f"{name}{index}" if index else name
        if fault == _linalg.ASYMMETRIC:
            gap = np.abs(matrix - matrix.T).max()
            raise ValueError(f"{label} must be symmetric, but is {gap:.3g} off its transpose")
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(f"{label} must be positive semi-definite, but has eigenvalue {lowest:.3g}")


def as_array(value: Any, shape: Shape, name: str) -> Array:
    """Convert to a finite array of the given shape."""
    array = _numpy.contiguous(as_floats(value, name))
    check_shape(array, shape, name)
    check_finite(array, name)
    return array


def _vector(value: Any, size: int, name: str) -> Array:
    if _numpy.is_vector(value, size):
        return value
    array = _numpy.contiguous(as_floats(value, name))
    if size == 1 and array.ndim == 0:
        return array.reshape(1)
    check_shape(array, (size,), name)
    return array


def as_vector(value: Any, size: int, name: str) -> Array:
    """Convert to a finite vector; a number will do for a vector of one."""
    array = _vector(value, size, name)
    check_finite(array, name)
    return array


def as_observation(value: Any, size: int, name: str) -> Array:
    """Convert as `as_vector` does, but allow NaN for a missing coordinate."""
    array = _vector(value, size, name)
    check_not_infinite(array, name)
    return array


def as_condition(value: Any, size: int, name: str) -> Array:
    """Convert as `as_vector` does, taking None for the empty vector."""
    if value is not None:
        return as_vector(value, size, name)
    if size:
        raise ValueError(f"{name} must have shape ({size},), got None")
    return NOTHING


def as_series(value: Any, size: int, name: str) -> Array:
    """Convert to observations (T, size), NaN where missing; a scalar series may be 1-D."""
    array = _numpy.contiguous(as_floats(value, name))
    if array.ndim == 1 and (size == 1 or array.size == 0):
        array = array.reshape(array.size, size)
    check_shape(array, ("T", size), name)
    check_not_infinite(array, name)
    return array


def as_conditions(value: Any, count: int, size: int, name: str) -> Array:
    """Convert to finite conditions (count, size); scalar ones may be 1-D, empty ones None."""
    if value is None:
        if size:
            raise ValueError(f"{name} must have shape ({count}, {size}), got None")
        return np.empty((count, 0))
    array = as_floats(value, name)
    if array.ndim == 1 and size <= 1 and array.size == count * size:
        array = array.reshape(count, size)
    return as_array(array, (count, size), name)


def as_number(value: Any, name: str) -> float:
    """Convert to a finite float."""
    return float(as_array(value, (), name))


def as_count(value: Any, least: int, name: str) -> int:
    """Convert to an int of at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    if count > sys.maxsize:
        raise ValueError(f"{name} is too large for any array: {count}")
    return count


def as_generator(rng: Any) -> np.random.Generator:
    """Convert a seed to a Generator; None draws from the stream that ``np.random.seed`` sets."""
    global _global_stream
    if rng is None:
        rng = DEFAULT_GENERATOR.get()
    if rng is None:
        source = np.random.get_bit_generator()  # type: ignore[attr-defined]
        if _global_stream is None or _global_stream.bit_generator is not source:
            _global_stream = np.random.Generator(source)
        return _global_stream
    if type(rng) is np.random.Generator:
        return rng
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a Generator, got {rng!r}: {error}") from None


class PerStep:
    """Marks an array whose first axis is time, so that a model's part varies from step to step.

    Parameters
    ----------
    array : array_like, (T, ...)
        The value at each step; with `index`, a table of the values that occur.
    index : array_like of int, (T,), optional
        The row of `array` that each step uses. It saves memory where few values recur.
    """

    def __init__(self, array: ArrayLike, index: ArrayLike | None = None) -> None:
        self.array = as_floats(array, "PerStep array")
        if self.array.ndim == 0:
            raise ValueError("PerStep array must have shape (T, ...), got ()")
        self.index = None if index is None else as_index(index, len(self.array), "PerStep index")

    def __len__(self) -> int:
        return len(self.array if self.index is None else self.index)

    def __getitem__(self, step: Any) -> Array:
        return self.array[step if self.index is None else self.index[step]]

    def __repr__(self) -> str:
        return f"PerStep({len(self)} steps of shape {self.array.shape[1:]})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.array, self.index)


def as_index(value: Any, rows: int, name: str) -> Any:
    """Convert to a new 1-D intp array of positions among `rows` rows."""
    index = np.asarray(value)
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, got {index.dtype} values")
    check_shape(index, ("T",), name)
    outside = (index < 0) | (index >= rows)
    if outside.any():
        raise ValueError(f"{name} must lie in [0, {rows}), got {_located(index, outside)}")
    return index.astype(np.intp)


def as_angles(value: Any, size: int, name: str) -> Any:
    """Convert positions among `size` coordinates, or one position, to a sorted intp array."""
    positions = list(value) if np.iterable(value) else [value]
    return np.unique(as_index(positions, size, name))
