"""Checking and converting the arguments, parameters and results of densities."""

from __future__ import annotations

import math
import types
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
from pybayes._core.callbacks import Callback
from pybayes._core.overrides import overrides
from pybayes._core.types import Array

NO_COND: Array = np.empty((1, 0))
_METHODS = ("sample", "sample_many", "eval_log", "eval_log_many")


def as_rows(value: Any, size: int, name: str, allow_one: bool) -> Array:
    """Convert to finite rows (N, size). Scalars may be 1-D; with `allow_one`, so may one row."""
    if _densities.is_rows(value, size):
        return value
    if allow_one and _numpy.is_vector(value, size) and _numpy.all_finite(value):
        return _densities.as_row(value)
    array = _numpy.contiguous(arrays.as_floats(value, name))
    if array.ndim < 2 and size == 1:
        array = array.reshape(-1, 1)
    elif allow_one and array.shape == (size,):
        array = array.reshape(1, size)
    arrays.check_shape(array, ("N", size), name)
    arrays.check_finite(array, name)
    return array


def as_cond_rows(value: Any, size: int, allow_one: bool) -> Array:
    """Convert as `as_rows` does. Where there is no condition, only the number of rows counts."""
    if value is None:
        if size or not allow_one:
            raise ValueError(f"conds must have shape (N, {size}), got None")
        return NO_COND
    if size:
        return as_rows(value, size, "conds", allow_one)
    array = arrays.as_floats(value, "conds")
    if allow_one and array.ndim < 2:
        return NO_COND
    arrays.check_shape(array, ("N", 0 if array.ndim != 2 else array.shape[1]), "conds")
    return np.empty((len(array), 0))


def seen_columns(xs: Array) -> Any:
    """Return the positions that are not NaN in rows that all have the same gaps."""
    return np.flatnonzero(~np.isnan(xs[0]))


def spread(rows: Array, count: int) -> Array:
    """Return `count` rows: those given, or the only one repeated."""
    if len(rows) == count:
        return rows
    if rows.size == 0:  # repeat() would spend time on each empty row
        return np.empty((count, 0))
    return rows.repeat(count, axis=0)


def as_draws(value: Any, count: int, size: int, name: str) -> Array:
    """Convert a user's draws to finite rows (count, size) that the user does not hold."""
    return arrays.as_conditions(arrays.as_floats(value, name), count, size, name).copy()


def as_log_density(value: Any, name: str) -> float:
    """Convert a user's log density, which may be an array of one number."""
    if isinstance(value, float):
        return value
    array = arrays.as_floats(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    return array.item()


def as_log_densities(value: Any, count: int, name: str) -> Array:
    """Convert a user's log densities to a new array (count,), refusing NaN."""
    logs = arrays.as_floats(value, name).copy()
    arrays.check_shape(logs, (count,), name)
    if not _densities.all_above(logs, -math.inf) and np.isnan(logs).any():
        raise ValueError(f"{name} must not be NaN, but is for row {np.isnan(logs).argmax()}")
    return logs


def as_positive(value: Any, name: str) -> float:
    """Convert to a finite float above zero; an array of one number will do."""
    number = as_scalar(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number


def as_scalar(value: Any, name: str) -> float:
    """Convert to a finite float; an array of one number will do."""
    if type(value) is float and math.isfinite(value):
        return value
    return arrays.as_vector(value, 1, name).item()


def check_positive(array: Array, name: str) -> None:
    """Refuse a finite contiguous array with an entry that is zero or negative."""
    if not _densities.all_above(array, 0):
        raise ValueError(f"{name} must be positive, got {array.min()}")


def scalar(pdf: Any, name: str) -> float:
    """Read a finite parameter by its public name, so that a subclass's property counts."""
    return as_scalar(getattr(pdf, name), name)


def positive(pdf: Any, name: str) -> float:
    """As `scalar`, for a parameter that is above zero."""
    return as_positive(getattr(pdf, name), name)


def store(pdf: Any, base: Any, fields: dict[str, Any]) -> None:
    """Set fields of the class `base`, which a subclass may hide behind a read-only property."""
    for name, value in fields.items():
        field, own = getattr(base, name), getattr(type(pdf), name)
        field.__set__(pdf, value)
        if (
            own is not field
            and not isinstance(own, types.FunctionType)
            and getattr(own, "fset", True)
        ):
            setattr(pdf, name, value)


def stored(pdf: Any, base: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return what `store` has set."""
    return {name: getattr(base, name).__get__(pdf) for name in names}


def is_plain(pdf: Any, cls: Any) -> bool:
    """Tell whether `pdf` is of just this class, and none of its methods is replaced."""
    return type(pdf) is cls and not overrides(pdf, cls, _METHODS)


def callback_for(
    known: Callback | None, function: Any, vectorized: Any, name: str, shape: tuple[int, ...]
) -> Callback:
    """Return `known` if it still stands for this function of the condition, or else a new one."""
    if known is not None and known.function is function and known.vectorized == bool(vectorized):
        return known
    label = "the covariance g(cond)" if name == "g" else "the mean f(cond)"
    return Callback(function, name, shape, bool(vectorized), label, True)
