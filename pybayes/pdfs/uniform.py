"""The uniform density on a box."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.state import TrackedArray
from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedPdf, RVLike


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
        self._set_rv(len(self._widths()), rv)

    def _set_parameters(self, a: ArrayLike, b: ArrayLike) -> None:
        self._a = TrackedArray(a, ("n",), "a")
        self._b = TrackedArray(b, self.a.shape, "b")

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

    def _widths(self) -> Array:
        # Checked on use, so that the corners can be moved one after the other.
        a, b = self._a.checked(), self._b.checked()
        widths = b - a
        if not _densities.all_above(widths, 0):
            raise ValueError(f"b - a must be positive and finite, got a = {a} and b = {b}")
        return widths

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._a.checked() + self._widths() / 2

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._widths() ** 2 / 12

    def _draws(self, count: int, rng: Generator) -> Array:
        widths = self._widths()
        draws = _random.uniforms(rng, count, len(widths))
        draws *= widths
        draws += self._a.checked()
        return np.minimum(draws, self._b.checked(), out=draws)  # the sum may round past b

    def _logs(self, xs: Array) -> Array:
        return self._box_logs(xs, self._widths())

    def _part_logs(self, xs: Array) -> Array:
        return self._box_logs(xs, self._widths()[rows.seen_columns(xs)])

    def _box_logs(self, xs: Array, widths: Array) -> Array:
        outside = (xs < self._a.checked()) | (xs > self._b.checked())  # NaN is never outside
        return np.where(outside.any(axis=1), -np.inf, -np.log(widths).sum())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(a={self.a!r}, b={self.b!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "a": self.a, "b": self.b}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_parameters(state["a"], state["b"])
