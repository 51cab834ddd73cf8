"""A user's transition or observation function, with what it returns checked."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import pybayes._core.arrays as arrays
import pybayes.pdfs._callback as callback
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array

Callback = Callable[..., Any]


class ModelFunction:
    """A function from states to `size` numbers, of which those at `angles` are in radians.

    A callback always gets copies of its arguments, and may reuse its result's memory. An
    observation function gets the condition only if it cannot be called without.
    """

    __slots__ = ("_conditioned", "angles", "function", "jacobian", "name", "size", "vectorized")

    def __init__(
        self, name: str, function: Any, jacobian: Any, size: int, angles: Any, vectorized: bool
    ) -> None:
        self.name, self.size, self.angles, self.vectorized = name, size, angles, vectorized
        self.function: Callback = callback.checked(function, name)
        self.jacobian = None if jacobian is None else callback.checked(jacobian, f"{name}_jacobian")
        self._conditioned: Any = True if name == "f" else None  # None: not yet looked at

    def replace(self, function: Any, jacobian: Any) -> ModelFunction:
        """Return one like this with other callbacks."""
        return ModelFunction(self.name, function, jacobian, self.size, self.angles, self.vectorized)

    def value(self, x: Array, cond: Any) -> Array:
        """Return the value at `x`, to be used at once and not written to."""
        if self.vectorized:
            return _densities.get_row(self.values(_densities.as_row(x), cond), 0)
        value = self._call(self.function, _numpy.copied(x), cond)
        if _numpy.is_vector(value, self.size) and _numpy.all_finite(value):
            return value
        return arrays.as_vector(value, self.size, f"the result of {self.name}")

    def values(self, xs: Array, cond: Any) -> Array:
        """Return the values at the rows of `xs`, to be used at once and not written to."""
        function = _bound(self.function, cond) if self._passes(cond) else self.function
        name = "the result of f" if self.name == "f" else "the result of h"
        return callback.apply(function, xs, (self.size,), self.vectorized, name)

    def slope(self, x: Array, cond: Any) -> Array:
        """Return the Jacobian at `x`, as a new array."""
        value = self._call(self.jacobian, _numpy.copied(x), cond)
        n = len(x)
        if _densities.is_rows(value, n) and len(value) == self.size:
            return _numpy.copied(value)
        name = f"the result of {self.name}_jacobian"
        value = arrays.as_floats(value, name)
        if min(n, self.size) == 1 and value.ndim < 2 and value.size == n * self.size:
            value = value.reshape(self.size, n)  # axes of length 1 may be left out
        return arrays.as_array(value, (self.size, n), name).copy()

    def _call(self, function: Any, x: Array, cond: Any) -> Any:
        return function(x, _numpy.copied(cond)) if self._passes(cond) else function(x)

    def _passes(self, cond: Any) -> bool:
        if cond is None:
            return False
        if self._conditioned is None:
            self._conditioned = _needs_two_arguments(self.function)
        return self._conditioned


def _bound(function: Callback, cond: Array) -> Callback:
    return lambda x: function(x, _numpy.copied(cond))


def _needs_two_arguments(function: Callback) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in that does not say
        pass
    return False
