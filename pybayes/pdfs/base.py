"""The interface of every density."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

import pybayes._arrays as arrays
from pybayes._state import Saveable
from pybayes.pdfs.rv import RV, RVComp
from pybayes.wrappers._numpy import Array

RVLike: TypeAlias = "RV | RVComp | Iterable[RVComp] | None"


def _as_rv(rv: RVLike, dimension: int, name: str) -> RV:
    if rv is None:
        return RV(RVComp(dimension)) if dimension else RV()
    variable = rv if isinstance(rv, RV) else RV(rv)
    if variable.dimension != dimension:
        raise ValueError(f"{name} must have dimension {dimension}, got {variable.dimension}")
    return variable


class CPdf(Saveable):
    """A conditional density p(x | cond).

    A subclass calls ``_set_rvs`` in its constructor, and needs only `sample` and `eval_log` to
    work in every filter.

    Attributes
    ----------
    rv, cond_rv : RV
        The random variables of x and of the condition.
    """

    __slots__ = ("_cond_rv", "_rv")

    @property
    def rv(self) -> RV:
        return self._rv

    @rv.setter
    def rv(self, value: RVLike) -> None:
        self._rv = value if isinstance(value, RV) else RV(value or ())

    @property
    def cond_rv(self) -> RV:
        return self._cond_rv

    @cond_rv.setter
    def cond_rv(self, value: RVLike) -> None:
        self._cond_rv = value if isinstance(value, RV) else RV(value or ())

    def shape(self) -> int:
        """Return the number of coordinates of x."""
        return self._rv.dimension

    def cond_shape(self) -> int:
        """Return the number of coordinates of the condition."""
        return self._cond_rv.dimension

    def mean(self, cond: ArrayLike | None = None) -> Array:
        """Return E[x | cond], shape (dim,)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement mean()")

    def variance(self, cond: ArrayLike | None = None) -> Array:
        """Return the variance of each coordinate given `cond`, shape (dim,)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement variance()")

    def eval_log(self, x: ArrayLike, cond: ArrayLike | None = None) -> float:
        """Return log p(x | cond); -inf outside the support."""
        raise NotImplementedError(f"{type(self).__name__} does not implement eval_log()")

    def sample(self, cond: ArrayLike | None = None) -> Array:
        """Draw one x given `cond`, shape (dim,)."""
        raise NotImplementedError(f"{type(self).__name__} does not implement sample()")

    def samples(self, n: int, cond: ArrayLike | None = None, rng: Any = None) -> Array:
        """Draw `n` independent x given one `cond`, shape (n, dim)."""
        pdf: Any = self  # untyped, so that an override is called with these arguments alone
        options = {} if rng is None else {"rng": arrays.as_generator(rng)}
        draws = [pdf.sample(cond, **options) for _ in range(arrays.as_count(n, 0, "n"))]
        return np.array(draws, dtype=np.float64).reshape(n, self.shape())

    def _set_rvs(self, shape: int, rv: RVLike, cond_shape: int, cond_rv: RVLike) -> None:
        """Set `rv` and `cond_rv`, checking their dimensions; None makes an anonymous one."""
        variable = _as_rv(rv, arrays.as_count(shape, 1, "shape"), "rv")
        self._cond_rv = _as_rv(cond_rv, arrays.as_count(cond_shape, 0, "cond_shape"), "cond_rv")
        self._rv = variable

    def _check_x(self, x: ArrayLike) -> Array:
        """Return `x` as a finite vector of this density's size, or raise."""
        return arrays.as_vector(x, self.shape(), "x")

    def _check_cond(self, cond: ArrayLike | None) -> Array:
        """Return `cond` as a finite vector of the condition's size, or raise."""
        return arrays.as_condition(cond, self.cond_shape(), "cond")

    def __getstate__(self) -> dict[str, Any]:
        rvs = {"rv": getattr(self, "rv", None), "cond_rv": getattr(self, "cond_rv", None)}
        return {**super().__getstate__(), **rvs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.rv, self.cond_rv = state["rv"], state["cond_rv"]


class Pdf(CPdf):
    """An unconditional density p(x). A subclass calls ``_set_rv`` in its constructor."""

    __slots__ = ()

    def cond_shape(self) -> int:
        """Return 0: there is no condition."""
        return 0

    def _set_rv(self, shape: int, rv: RVLike) -> None:
        """Set `rv`, checking its dimension; None makes an anonymous one."""
        self._set_rvs(shape, rv, 0, None)
