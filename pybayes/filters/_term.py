"""One term of a nonlinear model, such as f or Q, in whichever form the user gave it."""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.wrappers._numpy as _numpy
from pybayes._core.arrays import PerStep
from pybayes._core.callbacks import Callback, is_function, takes_cond
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.filters._series import as_one_matrix, as_stack


class NoiseCallback(Callback):
    """A function whose results must be covariances."""

    def values(self, xs: Array, cond: Array | None = None) -> Array:
        values = Callback.values(self, xs, cond)
        arrays.check_covariance(values[0], self._label)
        return values

    def refuse(self, status: int, xs: Array, cond: Array | None, values: Array) -> None:
        if not status and _numpy.all_finite(values):
            arrays.check_covariance(values.reshape(self.shape), self._label)
        Callback.refuse(self, status, xs, cond, values)


class Term:
    """A matrix of `shape`, a `PerStep` of them that begins at step `start`, or a function.

    The `name` sets the rest. f and h are functions to vectors, which may be `vectorized`; Q and R
    are covariances; a Jacobian may be None.
    """

    __slots__ = ("_calls", "_given", "_matrix", "callback", "name", "shape", "start", "vectorized")

    def __init__(
        self, name: str, value: Any, shape: tuple[int, int], vectorized: bool, start: int
    ) -> None:
        self.name, self.shape, self.vectorized, self.start = name, shape, vectorized, start
        self._given = value
        self._matrix: TrackedArray | None = None
        self.callback: Callback | None = None
        self._calls: list[Any] = [None, None]  # without a condition, and with one
        is_noise = name in ("Q", "R")
        if is_function(value):
            if is_noise:
                _check_state_is_first(value, name)
            if name in ("f", "h"):
                self.callback = Callback(value, name, shape[:1], vectorized)
            else:
                self.callback = (NoiseCallback if is_noise else Callback)(value, name, shape, False)
            self._given = self.callback.function
        elif isinstance(value, PerStep):
            self._checked(value.array)
        elif value is None or isinstance(value, str):
            if not (value is None and name.endswith("jacobian")):
                raise TypeError(f"{name} must be callable, a matrix or a PerStep, got {value!r}")
        elif is_noise:
            self._matrix = TrackedCovariance(as_one_matrix(value, shape, name), shape[0], name)
        else:
            self._matrix = TrackedArray(as_one_matrix(value, shape, name), shape, name)

    def value(self) -> Any:
        """What the user gave, or the array that it was converted to."""
        return self._given if self._matrix is None else self._matrix.array

    def saved(self) -> Any:
        """`value`, refusing now a matrix that could not be loaded later."""
        if self._matrix is not None:
            self._matrix.checked()
        return self.value()

    def holds(self, value: Any) -> bool:
        """Whether `value` is this term's. A method is a new, equal object at each look-up."""
        if self.callback is not None and is_function(value):
            return bool(value == self._given)
        return value is self.value()

    def replaced(self, value: Any, start: int) -> Term:
        """A term like this one with another value."""
        return Term(self.name, value, self.shape, self.vectorized, start)

    def is_python(self) -> bool:
        return self.callback is not None and not self.callback.is_compiled()

    def uses_cond(self) -> bool:
        return self.callback is not None and self._call(True)[2]

    def at(self, step: int, count: int, has_cond: bool) -> Any:
        """The term for `count` steps from `step`, as `_linearized.Stepper` takes it."""
        if self._matrix is not None:
            return self._matrix.checked()
        if self.callback is not None:
            return self._call(has_cond)
        if self._given is None:
            return None
        first, length = step - self.start, len(self._given)
        if first < 0:
            raise ValueError(f"{self.name} is a PerStep, which begins at the next predict()")
        if first + count > length:
            raise ValueError(
                f"{self.name} has values for {length} steps, but needs {first + count} or more; "
                f"assign a new PerStep to go on"
            )
        return self._checked(self._given[first : first + count])

    def _call(self, has_cond: bool) -> tuple[Any, ...]:
        if self._calls[has_cond] is None:
            assert self.callback is not None
            passed = has_cond and takes_cond(self._given, self.name not in ("h", "Q", "R"))
            self._calls[has_cond] = self.callback, self.callback.native(passed), passed
        return self._calls[has_cond]

    def _checked(self, stack: Array) -> Array:
        stack = as_stack(stack, "T", self.shape, self.name)
        if self.name in ("Q", "R"):
            arrays.check_covariance(stack, self.name)
        return stack


def _check_state_is_first(function: Any, name: str) -> None:
    """Refuse ``Q(dt)``, which would get the state and might well return a covariance."""
    code = getattr(getattr(function, "py_func", function), "__code__", None)
    if code is not None and code.co_argcount:
        first = code.co_varnames[min(hasattr(function, "__self__"), code.co_argcount - 1)]
        if first in ("dt", "cond"):
            raise TypeError(f"{name} gets the state first: write it as {name}(x, {first})")


def count_outputs(terms: dict[str, Any], mean: Array, cond: Any, vectorized: bool) -> int:
    """The number of outputs that R or h shows, calling one if need be; 0 if neither can tell."""
    for name in ("R", "h", "h_jacobian"):
        value = terms.get(name)
        if value is not None and not is_function(value) and not isinstance(value, str):
            if isinstance(value, PerStep):
                return value.array.shape[1] if value.array.ndim > 1 else 1
            matrix = as_one_matrix(value, ("j", "j" if name == "R" else "n"), name)
            return arrays.as_count(len(matrix), 1, f"the number of rows of {name}")
    for name in ("R", "h"):
        function = terms[name]
        if callable(function) and (cond is not None or not takes_cond(function)):
            x = mean[np.newaxis].copy() if vectorized and name == "h" else mean.copy()
            with np.errstate(all="ignore"):
                value = function(x, cond.copy()) if takes_cond(function) else function(x)
            value = arrays.as_floats(value, f"the result of {name}")
            return len(value) if name == "R" and value.ndim else value.size
    return 0
