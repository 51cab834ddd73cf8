"""C functions, compiled by Numba, that call a user's Numba function and store its result.

Only a program that has passed such a function imports this module.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba import carray, types
from numba.core.errors import NumbaError
from numba.extending import overload, register_jitable

_DOUBLES = types.CPointer(types.float64)
# The data are the size of one result, the number of shapes that it may have, and two extents for
# each of those, -1 for an absent axis.
_SIGNATURE = types.intc(*[_DOUBLES, types.intc] * 3, types.CPointer(types.int64))
_REAL = (types.Float, types.Integer, types.Boolean)
_ABSENT = (-1, -1, -1, -1)


def _store(value: Any, count: int, out: Any, data: Any) -> Any:
    """Copy to `out` the results for `count` states, or for one if 0; return 1 for a misfit."""


@register_jitable
def _fits(extents: Any, count: int, data: Any) -> bool:
    """Whether `extents`, padded with -1, are an allowed shape."""
    first = 1 if count else 0
    if (count and extents[0] != count) or extents[first + 2] != -1:
        return False
    for at in range(2, 2 + 2 * data[1], 2):
        if extents[first] == data[at] and extents[first + 1] == data[at + 1]:
            return True
    return False


@overload(_store)
def _store_by_type(value: Any, count: int, out: Any, data: Any) -> Any:
    # Numbers and tuples have cases of their own, since making an array of them would be slow.
    def number(value: Any, count: int, out: Any, data: Any) -> Any:
        if not _fits(_ABSENT, count, data):
            return 1
        out[0] = value
        return 0

    def numbers(value: Any, count: int, out: Any, data: Any) -> Any:
        if not _fits((len(value), -1, -1, -1), count, data):
            return 1
        for i, entry in enumerate(value):
            out[i] = entry
        return 0

    def array(value: Any, count: int, out: Any, data: Any) -> Any:
        if not _fits(value.shape + _ABSENT, count, data):
            return 1
        for i, entry in enumerate(value.flat):
            out[i] = entry
        return 0

    def sequence(value: Any, count: int, out: Any, data: Any) -> Any:
        return _store(np.array(value), count, out, data)

    if isinstance(value, _REAL):
        return number
    if isinstance(value, types.UniTuple) and isinstance(value.dtype, _REAL):
        return numbers
    if isinstance(value, types.Array):
        return array if isinstance(value.dtype, _REAL) else None
    return sequence


def _compile(function: Any, vectorized: bool, conditioned: bool) -> Any:
    # Numba drops the branches that the two flags rule out before it infers types.
    def call(x: Any, n: int, cond: Any, k: int, out: Any, m: int, data: Any) -> int:
        count = m // data[0] if vectorized else 0
        states = carray(x, (count, n // count)) if vectorized else carray(x, n)
        try:
            value = function(states, carray(cond, k)) if conditioned else function(states)
        except Exception:
            return 1
        return _store(value, count, out, data)

    try:
        return numba.cfunc(_SIGNATURE, error_model="numpy")(call)
    except (NumbaError, TypeError):
        return None  # a plain call either works, or says what is wrong in the user's own terms


def trampoline(function: Any, vectorized: bool, conditioned: bool) -> Any:
    """Return the ``cfunc`` that calls `function`, or None. It is kept on the function itself."""
    made, key = vars(function).setdefault("_pybayes_trampolines", {}), (vectorized, conditioned)
    if key not in made:
        made[key] = _compile(function, vectorized, conditioned)
    return made[key]
