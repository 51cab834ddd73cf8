"""Applying a user's function of the condition to a cloud."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array

Function = Callable[[Array], Any]

_UFUNC: Any = np.ufunc
_LOWEST = -np.inf


def checked(function: Any, name: str) -> Function:
    """Return `function`, or raise if it cannot be called."""
    if not callable(function):
        raise TypeError(f"{name} must be callable, got {function!r}")
    return function


def _shaped(value: Any, lead: tuple[int, ...], shape: tuple[int, ...], name: str) -> Array:
    array = _numpy.contiguous(arrays.as_floats(value, name))
    wanted, given = lead + shape, array.shape
    if given != wanted:
        if shape[0] == 1 and len(given) >= len(lead) and given == wanted[: len(given)]:
            return array.reshape(wanted)  # a scalar may leave out its axes of length 1
        arrays.check_shape(array, wanted, name)
    return array


def apply(
    function: Function, conds: Array, shape: tuple[int, ...], vectorized: bool, name: str
) -> Array:
    """Return `evaluate`'s values, refusing any that is not finite."""
    values = evaluate(function, conds, shape, vectorized, name)
    if not _densities.all_above(values, _LOWEST):
        arrays.check_finite(values, name)
    return values


def evaluate(
    function: Any, conds: Array, shape: tuple[int, ...], vectorized: bool, name: str
) -> Array:
    """Return the values (N, *shape) of `function` at `conds`; do not write to them.

    The function gets a copy, so it may change its argument, and it may reuse its result's memory
    from one call to the next.
    """
    count = len(conds)
    elementwise = type(function) is _UFUNC and function.signature is None
    if (vectorized or elementwise) and count:
        value = function(conds if elementwise else _numpy.copied(conds))  # a ufunc only reads it
        values = _numpy.shaped(value, count, shape)
        if values is None:
            values = _shaped(value, (count,), shape, name)
    else:
        values = np.empty((count, *shape))
        for i in range(count):
            value = _shaped(function(_densities.get_row(conds, i)), (), shape, name)
            _densities.set_row(values, i, value)
    return values
