"""Cheap questions about arrays and objects, for code that runs once a step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pybayes._core.types import Array

_FLOAT = np.dtype(np.float64)
_FEW = 32  # up to this size a Python sum is quicker than a NumPy reduction


def vector_path() -> str | None:
    """Name the vector instructions that the C kernels use; None in the pure build."""
    return None


def is_floats(value: Any) -> bool:
    """Tell whether `value` is a plain ndarray of native float64, in any layout."""
    return type(value) is np.ndarray and (value.dtype is _FLOAT or value.dtype == _FLOAT)


def is_vector(value: Any, size: int) -> bool:
    """Tell whether `value` is a float64 array of shape (size,) that kernels can read as it is."""
    return is_floats(value) and value.shape == (size,) and value.flags.c_contiguous


def has_shape(array: Array, shape: tuple[int | str, ...]) -> bool:
    """Tell whether an array has this shape, in which a str stands for any length."""
    given = array.shape
    return given == shape or (
        len(given) == len(shape)
        and all([a == b or isinstance(b, str) for a, b in zip(given, shape, strict=True)])
    )


def contiguous(array: Array) -> Array:
    """Return `array` aligned and in C order, copying only if it is not."""
    return array if array.flags.c_contiguous and array.flags.aligned else array.copy()


def copied(array: Array) -> Array:
    """Return a contiguous copy, which need not own its memory."""
    return array.copy()


def new_vector(size: int) -> Array:
    """Return `size` numbers that are not yet set."""
    return np.empty(size)


def shaped(value: Any, rows: int, shape: tuple[int, ...]) -> Any:
    """View contiguous floats as (rows, *shape), if at most final axes of length 1 are left out.

    Anything else gives None.
    """
    if not (is_floats(value) and value.flags.c_contiguous and value.flags.aligned and value.ndim):
        return None
    wanted = (rows, *shape)
    fits = value.shape + (1,) * (len(wanted) - value.ndim) == wanted
    return value.reshape(wanted) if fits else None


def subtract(array: Array, number: float) -> None:
    """Take a number from every entry of a contiguous array, in place."""
    array -= number


def all_finite(array: Array) -> bool:
    """Tell whether a contiguous array is free of NaN and infinity."""
    if array.size <= _FEW and math.isfinite(sum(array.ravel().tolist())):
        return True
    return array.size == 0 or (math.isfinite(array.min()) and math.isfinite(array.max()))


def any_infinite(array: Array) -> bool:
    """Tell whether a contiguous array holds an infinity; NaN does not count."""
    if array.size <= _FEW and math.isfinite(sum(array.ravel().tolist())):
        return False
    return array.size > 0 and (
        math.isinf(np.fmin.reduce(array, axis=None)) or math.isinf(np.fmax.reduce(array, axis=None))
    )


def same(first: Array, second: Array) -> bool:
    """Tell whether two float64 arrays have one shape and the same bits."""
    return first.shape == second.shape and first.tobytes() == second.tobytes()


def own_attributes(instance: Any) -> dict[str, Any]:
    """Return an object's ``__dict__``."""
    return instance.__dict__


def class_attribute(cls: type, name: str) -> Any:
    """Return what a class or its bases define under a name, or None."""
    return getattr(cls, name, None)


def check_signals() -> None:
    """Let a long compiled loop answer Ctrl-C, as the interpreter does by itself."""


class Tracked:
    """An array that others may edit, beside a private snapshot of its last accepted value.

    While anyone else holds `array` or `snapshot`, nothing here writes to that object. So a result
    once handed out never changes, and a cache may be keyed on the snapshot's identity.
    """

    lent: Any
    """`array`, or None while nobody has asked for it: there is then nothing to compare."""
    snapshot: Array

    @property
    def array(self) -> Array:
        if self.lent is None:
            self.lent = self.snapshot.copy()
        return self.lent

    def track(self, array: Array | None, snapshot: Array) -> None:
        """Follow `array`, if there is one, whose accepted value is the contiguous `snapshot`."""
        self.lent, self.snapshot = array, snapshot

    def edited(self) -> bool:
        """Tell whether the array differs from the snapshot."""
        array, snapshot = self.lent, self.snapshot
        if array is None:
            return False
        return array.tobytes() != snapshot.tobytes() or array.shape != snapshot.shape

    def plain_copy(self, value: Any) -> Array | None:
        """Return a copy of `value` if it is plainly a finite array like the snapshot, else None."""
        fits = is_floats(value) and value.shape == self.snapshot.shape and all_finite(value)
        return value.copy() if fits else None

    def overwrite(self, value: Array) -> None:
        """Take a copy of `value`, of the snapshot's shape, as accepted."""
        self.lent, self.snapshot = None, value.copy()
