"""Weighted sums of densities."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.overrides import overrides
from pybayes._core.state import TrackedArray
from pybayes._core.types import Array
from pybayes.pdfs._parts import as_parts
from pybayes.pdfs.base import BatchedPdf, CPdf, RVLike


class _Weights(TrackedArray):
    def check(self, value: Array) -> None:
        if value.min() < 0 or value.max() == 0:
            raise ValueError(f"weights must not be negative, nor all zero; got {value}")


class MixturePdf(BatchedPdf):
    r"""A weighted sum of unconditional densities of one size.

    .. math:: p(x) = \sum_k w_k \, p_k(x) \Big/ \sum_k w_k

    Parameters
    ----------
    components : sequence of Pdf
    weights : array_like, (K,), optional
        Equal by default; they need not sum to 1. Also an attribute, which may be replaced or
        edited in place.
    rv : RV, optional
    """

    __slots__ = ("_components", "_weights")

    def __init__(
        self, components: Iterable[CPdf], weights: ArrayLike | None = None, rv: RVLike = None
    ) -> None:
        self._components = as_parts(components, "components", False)
        sizes = [component.shape() for component in self._components]
        if len(set(sizes)) > 1:
            raise ValueError(f"components must all have one shape, got {sizes}")
        equal = np.full(len(sizes), 1 / len(sizes))
        self._weights = _Weights(equal if weights is None else weights, equal.shape, "weights")
        self._set_rv(sizes[0], rv)

    @property
    def components(self) -> tuple[CPdf, ...]:
        """The densities that are summed."""
        return self._components

    @property
    def weights(self) -> Array:
        return self._weights.array

    @weights.setter
    def weights(self, value: ArrayLike) -> None:
        self._weights.assign(value)

    def _present(self) -> tuple[Array, list[Any]]:
        """The normalised weights that are not zero, and their components."""
        weights = self._weights.checked()
        if overrides(self, MixturePdf, ("weights",)):
            weights = _Weights(self.weights, weights.shape, "weights").checked()
        weights = weights / weights.max()
        kept = np.flatnonzero(weights)
        return weights[kept] / weights.sum(), [self._components[k] for k in kept.tolist()]

    def mean(self, cond: ArrayLike | None = None) -> Array:
        weights, components = self._present()
        return weights @ np.array([component.mean() for component in components])

    def variance(self, cond: ArrayLike | None = None) -> Array:
        weights, components = self._present()
        means = np.array([component.mean() for component in components])
        variances = np.array([component.variance() for component in components])
        with np.errstate(invalid="ignore"):
            total = weights @ (variances + (means - weights @ means) ** 2)
        return np.where(np.isinf(variances).any(axis=0), np.inf, total)

    def _draws(self, count: int, rng: Generator) -> Array:
        weights, components = self._present()
        labels = weights[:-1].cumsum().searchsorted(_random.uniforms(rng, count, 1)[:, 0])
        draws = np.empty((count, self.shape()))
        for label, component in enumerate(components):
            chosen = np.flatnonzero(labels == label)
            if len(chosen):
                draws[chosen] = component._draw(np.empty((len(chosen), 0)), rng)
        return draws

    def _logs(self, xs: Array) -> Array:
        weights, components = self._present()
        terms = np.array([component._log_marginal(xs, rows.NO_COND) for component in components])
        terms += np.log(weights)[:, None]
        largest = terms.max(axis=0)
        largest[np.isinf(largest)] = 0
        terms -= largest
        return _densities.log(_densities.exp(terms).sum(axis=0)) + largest

    def _part_logs(self, xs: Array) -> Array:
        return self._logs(xs)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._components!r}, weights={self.weights!r})"

    def __getstate__(self) -> dict[str, Any]:
        parts = {"components": self._components, "weights": self._weights.array}
        return {**super().__getstate__(), **parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._components = tuple(state["components"])
        self._weights = _Weights(state["weights"], (len(self._components),), "weights")
