"""What pdfs and filters hold: parameters that users may edit, and state that can be saved."""

from __future__ import annotations

import copyreg
import functools
import types
from typing import Any

import pybayes._core.arrays as arrays
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._numpy as _numpy
from pybayes._core.arrays import Shape
from pybayes._core.types import Array
from pybayes.wrappers._numpy import Tracked


class TrackedArray(Tracked):
    """A finite array of fixed shape that its user may replace or edit in place.

    `array` is what the user sees: their own array, if it needed no conversion. Computations read
    `checked`, which notices edits by comparing bits, so nothing derived from it goes stale.
    """

    def __init__(self, value: Any, shape: Shape, name: str) -> None:
        self.name = name
        self._accept(value, shape)
        self._shape = self.snapshot.shape

    def assign(self, value: Any) -> None:
        """Replace the array by one of the same shape, or raise and keep the old one."""
        snapshot = self.plain_copy(value)
        if snapshot is None:
            self._accept(value, self._shape)
        else:
            self.check(snapshot)
            self.track(value, snapshot)

    def checked(self) -> Array:
        """Return the value, contiguous and valid: the same object while it is unchanged."""
        if self.edited():
            self.assign(self.lent)
        return self.snapshot

    def check(self, value: Array) -> None:
        """Refuse a finite value of the right shape that this parameter cannot take."""

    def _accept(self, value: Any, shape: Shape) -> None:
        array = arrays.as_floats(value, self.name)
        snapshot = _numpy.copied(array)
        arrays.check_shape(snapshot, shape, self.name)
        arrays.check_finite(snapshot, self.name)
        self.check(snapshot)
        # Nobody holds what a list was converted to.
        self.track(None if type(value) is list else array, snapshot)


class TrackedCovariance(TrackedArray):
    """A symmetric positive semi-definite `TrackedArray`."""

    def __init__(self, value: Any, size: int, name: str) -> None:
        TrackedArray.__init__(self, value, (size, size), name)
        self._factored: Array | None = None
        self._root: Array = arrays.NOTHING

    def check(self, value: Array) -> None:
        arrays.check_covariance(value, self.name)

    def restore(self, value: Any) -> None:
        """Take a saved value untested: rounding may have left a filter's own result indefinite."""
        array = arrays.as_floats(value, self.name)
        self.track(array, arrays.as_array(array.copy(), self._shape, self.name))

    def root(self) -> Array:
        """Return the upper triangular S with S.T @ S the covariance; do not write to it."""
        cov = self.checked()
        if cov is not self._factored:
            self._root = _linalg.cholesky(cov)
            self._factored = cov
        return self._root


@functools.lru_cache(maxsize=256)
def _added_slots(cls: type) -> list[str]:
    """The names of the ``__slots__`` that classes from outside this package give to `cls`."""
    return [
        name
        for base in cls.__mro__
        if not base.__module__.startswith("pybayes.")
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    ]


class Saveable:
    """Copying and pickling that work alike in both builds, and from one to the other.

    A subclass adds its own entries, under public names, in ``__getstate__`` and reads them back
    in ``__setstate__``. Attributes set by users and their subclasses are carried here.
    """

    # Compiled classes keep their fields outside __dict__. Pure ones do the same through
    # __slots__, so that __dict__ holds the same in both builds: what users put there.
    __slots__ = ("__dict__", "__weakref__")

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        cls: Any = type(self)
        slots = {name: getattr(self, name) for name in _added_slots(cls) if hasattr(self, name)}
        return {"attributes": dict(vars(self)), "slots": slots}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["attributes"])
        for name, value in state.get("slots", {}).items():
            setattr(self, name, value)
