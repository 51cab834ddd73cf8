"""The uniform density on a box."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.overrides import overrides
from pybayes._core.state import TrackedArray
from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedPdf, RVLike


def _widths(a: Array, b: Array) -> Array:
    widths = b - a
    if not _densities.all_above(widths, 0):
        raise ValueError(f"b - a must be positive and finite, got a = {a} and b = {b}")
    return widths


class UniPdf(BatchedPdf):
    r"""The uniform density on the box a <= x <= b.

    .. math:: p(x) = \prod_i 1 / (b_i - a_i)

    Parameters
    ----------
    a, b : array_like, (n,)
        The corners, with a < b in each coordinate. Also attributes, which may be replaced or
        edited in place, keeping their shape.
    rv : RV, optional
    """

    __slots__ = ("_a", "_b")

    def __init__(self, a: ArrayLike, b: ArrayLike, rv: RVLike = None) -> None:
        self._set_parameters(a, b)
        self._set_rv(len(_widths(self._a.checked(), self._b.checked())), rv)

    def _set_parameters(self, a: ArrayLike, b: ArrayLike) -> None:
        self._a = TrackedArray(a, ("n",), "a")
        self._b = TrackedArray(b, self._a.array.shape, "b")

    @property
    def a(self) -> Array:
        return self._a.array

    @a.setter
    def a(self, value: ArrayLike) -> None:
        self._a.assign(value)

    @property
    def b(self) -> Array:
        return self._b.array

    @b.setter
    def b(self, value: ArrayLike) -> None:
        self._b.assign(value)

    def _box(self) -> tuple[Array, Array, Array]:
        """a, b and b - a; checked on use, so that the corners can be moved one after the other."""
        a, b = self._a.checked(), self._b.checked()
        if overrides(self, UniPdf, ("a", "b")):
            a, b = arrays.as_array(self.a, a.shape, "a"), arrays.as_array(self.b, b.shape, "b")
        return a, b, _widths(a, b)

    def mean(self, cond: ArrayLike | None = None) -> Array:
        a, _, widths = self._box()
        return a + widths / 2

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._box()[2] ** 2 / 12

    def _draws(self, count: int, rng: Generator) -> Array:
        a, b, widths = self._box()
        draws = _random.uniforms(rng, count, len(widths))
        draws *= widths
        draws += a
        return np.minimum(draws, b, out=draws)  # the sum may round past b

    def _logs(self, xs: Array) -> Array:
        return self._box_logs(xs, slice(None))

    def _part_logs(self, xs: Array) -> Array:
        return self._box_logs(xs, rows.seen_columns(xs))

    def _box_logs(self, xs: Array, seen: Any) -> Array:
        a, b, widths = self._box()
        outside = (xs < a) | (xs > b)  # NaN is never outside
        return np.where(outside.any(axis=1), -np.inf, -np.log(widths[seen]).sum())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(a={self.a!r}, b={self.b!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "a": self._a.array, "b": self._b.array}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_parameters(state["a"], state["b"])
