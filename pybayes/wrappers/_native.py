"""Calling a C function of the state at each row of an array.

The function is ``int (double *x, int n, double *cond, int k, double *out, int m, void *data)``. It
gets copies of `x` and `cond`, fills `out`, and returns 0.
"""

from __future__ import annotations

import ctypes
from ctypes import c_int, c_void_p
from typing import Any

import numpy as np

from pybayes._core.types import Array

# What `Native.fill` returns: all is well, the function said it failed, or it wrote past `out`.
DONE, FAILED, OVERRUN = 0, 1, 2

# Spare numbers after `out`, so that a function written for more outputs is caught, and harmless.
_GUARD = 256
# Unlike CFUNCTYPE, this raises the exception that a Cython function has set.
_PROTOTYPE = ctypes.PYFUNCTYPE(c_int, *[c_void_p, c_int] * 3, c_void_p)


def new_stack(count: int, shape: tuple[int, ...]) -> Array:
    """Return room for `count` vectors or matrices of one shape."""
    return np.empty((count, *shape))


def store(stack: Array, row: int, value: Any) -> bool:
    """Write `value` to a row and return True, if it plainly has the row's type and shape."""
    fits = type(value) is np.ndarray and value.dtype == float and value.shape == stack.shape[1:]
    if fits:
        stack[row] = value
    return fits


class Native:
    """The function at `address` and its `data`, both of which `owner` keeps alive.

    A `trampoline` is ours, so it needs no guard. If `vectorized`, it takes all rows in one call,
    and n and m count the numbers in all of them.
    """

    def __init__(
        self, address: int, data: int, owner: object, trampoline: bool, vectorized: bool
    ) -> None:
        self._function, self._data, self._owner = _PROTOTYPE(address), data, owner
        self._vectorized = vectorized

    def fill(self, xs: Array, cond: Array | None, out: Array) -> int:
        """Fill `out` (N, ...) with the values at `xs` (N, n); NaN where nothing was written."""
        calls = 1 if self._vectorized else len(xs)
        for row, result in zip(xs.reshape(calls, -1), out.reshape(calls, -1), strict=True):
            x, u = row.copy(), np.empty(0) if cond is None else cond.copy()
            room = np.full(len(result) + _GUARD, np.nan)
            given = x.ctypes.data, len(x), None if cond is None else u.ctypes.data, len(u)
            if self._function(*given, room.ctypes.data, len(result), self._data):
                return FAILED
            if not np.isnan(room[len(result)]):
                return OVERRUN
            result[:] = room[: len(result)]
        return DONE
