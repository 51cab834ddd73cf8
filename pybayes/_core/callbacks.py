"""A user's function of the state: plain Python, `numba.njit`, or a `scipy.LowLevelCallable`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np
from scipy import LowLevelCallable

import pybayes._core.arrays as arrays
import pybayes._core.compiled as compiled
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._native as _native
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array
from pybayes.wrappers._native import Native

Function: TypeAlias = "Callable[..., Any] | LowLevelCallable"

_UFUNC: Any = np.ufunc
_LOWEST = -np.inf
# The pure build would gain nothing from a trampoline, so it calls Numba functions plainly.
_CALLS_FROM_C = bool(_numpy.vector_path())
# Beyond this many numbers, copying a vectorized result costs more than calling from Python does.
_LARGE = 4096


def is_function(value: object) -> bool:
    """Tell whether `Callback` would take `value`."""
    return callable(value) or isinstance(value, LowLevelCallable)


def takes_cond(function: Function, by_default: bool = False) -> bool:
    """Tell whether a function requires a second argument, or has one that is named `cond`.

    With `by_default`, it is enough that it could take one.
    """
    if isinstance(function, LowLevelCallable):
        return True
    if isinstance(function, _UFUNC):
        return function.nin == 2
    if type(function) is FunctionType and not (vars(function) or function.__defaults__):
        code = function.__code__  # far quicker than a signature
        if code.co_argcount in (1, 2) and not code.co_flags & inspect.CO_VARARGS:
            return code.co_argcount == 2
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in that does not say
        return by_default
    second = list(signature.parameters)[1:2]
    offered = second == ["cond"] or (by_default and second != ["out"])
    return not _binds(signature, 1) or (offered and _binds(signature, 2))


def _binds(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


class Callback:
    """A function from a state to an array of `shape`, applied to many states and checked.

    The function gets copies, so it may change its arguments, and it may reuse its result's memory.

    Parameters
    ----------
    function : callable or scipy.LowLevelCallable
    name : str
        The argument that `function` was given as.
    shape : (m,) or (rows, columns)
        Where at most one axis is longer than 1, a result may leave out the others.
    vectorized : bool
        Whether it takes all states in one call. A C function never does.
    label : str, optional
        What errors call the result.
    lenient : bool
        Also read a column as a vector, and a flat result as a matrix.
    """

    __slots__ = ("_label", "_name", "_natives", "_shapes", "function", "shape", "vectorized")

    def __init__(
        self,
        function: Function,
        name: str,
        shape: tuple[int, ...],
        vectorized: bool,
        label: str | None = None,
        lenient: bool = False,
    ) -> None:
        self._natives: dict[bool, Native | None] | None = None  # by whether cond is passed
        if isinstance(function, LowLevelCallable):
            function = compiled.as_c_function(function, name)
            self._natives = dict.fromkeys((False, True), compiled.native_c(function))
        elif not callable(function):
            raise TypeError(f"{name} must be callable, got {function!r}")
        elif _CALLS_FROM_C and compiled.is_jitted(function):
            self._natives = {}
        self.function: Any = function
        self.shape, self.vectorized = shape, vectorized
        self._name, self._label = name, label or f"the result of {name}"
        size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        self._shapes: tuple[tuple[int, ...], ...] = (shape,)
        if len(shape) == 2 and (lenient or 1 in shape):
            self._shapes += ((size,),)
        if len(shape) == 1 and lenient:
            self._shapes += ((size, 1),)
        if size == 1:
            self._shapes += ((),)

    def is_compiled(self) -> bool:
        """Tell whether the function is one that C can call."""
        return self._natives is not None

    def native(self, conditioned: bool) -> Native | None:
        """Return the C function that stands for this one, if there is any."""
        if self._natives is None:
            return None
        if conditioned not in self._natives:
            self._natives[conditioned] = compiled.native_jitted(
                self.function, self._shapes, self.vectorized, conditioned
            )
        return self._natives[conditioned]

    def values(self, xs: Array, cond: Array | None = None) -> Array:
        """Return `evaluate`'s values, refusing any that is not finite."""
        values = self.evaluate(xs, cond)
        if not _densities.all_above(values, _LOWEST):
            arrays.check_finite(values, self._label)
        return values

    def evaluate(self, xs: Array, cond: Array | None = None) -> Array:
        """Return the values (N, *shape) at the rows of `xs`; use them at once, and only read."""
        if self._natives is None or not len(xs):
            return self._call(xs, cond)
        if self.vectorized and xs.size > _LARGE and callable(self.function):
            return self._call(xs, cond)
        native = self.native(cond is not None)
        if native is None:
            return self._call(xs, cond)
        values = _native.new_stack(len(xs), self.shape)
        status = native.fill(_numpy.contiguous(xs), cond, values)
        if status:
            self.refuse(status, xs, cond, values)
        return values

    def probe(self, xs: Array, cond: Array | None) -> Array | None:
        """Return `values`, or None where `xs` stray outside the function's domain."""
        try:
            with np.errstate(all="ignore"):
                return self.values(xs, cond)
        except Exception:
            return None

    def refuse(self, status: int, xs: Array, cond: Array | None, values: Array) -> None:
        """Raise the error for a native call that gave this status, or `values` not all finite."""
        if status == _native.DONE:
            arrays.check_finite(values.reshape(len(xs), *self.shape), self._label)
        if status == _native.OVERRUN:
            raise ValueError(f"{self._label} must have shape {self.shape}, but more was written")
        if callable(self.function):
            self._call(xs, cond)  # no exception crosses C, so this raises it again
            raise RuntimeError(f"{self._name} raised or gave a wrong shape, but not when repeated")
        raise RuntimeError(f"{self._name} failed: it returned a status other than 0")

    def _call(self, xs: Array, cond: Array | None) -> Array:
        function, count = self.function, len(xs)
        elementwise = type(function) is _UFUNC and function.signature is None and cond is None
        if (self.vectorized or elementwise) and count:
            given = xs if elementwise else _numpy.copied(xs)  # a ufunc only reads it
            value = function(given) if cond is None else function(given, _numpy.copied(cond))
            values = _numpy.shaped(value, count, self.shape)
            return self._shaped(value, (count,)) if values is None else values
        values = _native.new_stack(count, self.shape)
        for i in range(count):
            x = _densities.get_row(xs, i)
            value = function(x) if cond is None else function(x, _numpy.copied(cond))
            if not _native.store(values, i, value):
                _densities.set_row(values, i, self._shaped(value, ()))
        return values

    def _shaped(self, value: Any, lead: tuple[int, ...]) -> Array:
        array = _numpy.contiguous(arrays.as_floats(value, self._label))
        wanted, given = lead + self.shape, array.shape
        if given == wanted:
            return array
        if given[: len(lead)] != lead or given[len(lead) :] not in self._shapes:
            arrays.check_shape(array, wanted, self._label)
        return array.reshape(wanted)
