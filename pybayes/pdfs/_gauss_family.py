"""What conditional densities with a mean and a covariance have in common."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.types import Array
from pybayes.pdfs._batched import BatchedCPdf
from pybayes.pdfs.gauss import AbstractGaussPdf, GaussPdf, LogNormPdf, to_logarithms


class GaussFamilyCPdf(BatchedCPdf):
    """``base_class(mean, cov)``, with the mean and covariance functions of the condition.

    A subclass supplies ``_moments``. `GaussPdf` and `LogNormPdf` go through the kernels; any
    other class is made anew for each row, since its constructor may derive things.
    """

    __slots__ = ("_base_class",)

    @property
    def base_class(self) -> type[AbstractGaussPdf]:
        """The class of the density of x once the condition is given."""
        return self._base_class

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._given(self._check_cond(cond)[None])[0].mean()

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._given(self._check_cond(cond)[None])[0].variance()

    def _set_base_class(self, base_class: Any) -> None:
        if base_class is None:
            base_class = GaussPdf
        if not (isinstance(base_class, type) and issubclass(base_class, AbstractGaussPdf)):
            raise TypeError(
                f"base_class must be a subclass of AbstractGaussPdf, got {base_class!r}"
            )
        self._base_class: Any = base_class

    def _moments(self, conds: Array) -> tuple[Array, Array]:
        """Valid means (N, dim) and covariances (N, dim, dim), which must not be written to."""
        raise NotImplementedError

    def _normal_draws(self, conds: Array, rng: Generator) -> Array:
        means, covs = self._moments(conds)
        return _random.gauss(rng, means, covs)

    def _normal_logs(self, xs: Array, conds: Array) -> Array:
        means, covs = self._moments(conds)
        return _densities.gauss_log(xs, means, covs)

    def _normal_part(self, xs: Array, conds: Array) -> Array:
        seen = rows.seen_columns(xs)
        means, covs = self._moments(conds)
        covs = covs.take(seen, axis=1).take(seen, axis=2)
        return _densities.gauss_log(xs.take(seen, axis=1), means.take(seen, axis=1), covs)

    def _given(self, conds: Array) -> list[Any]:
        means, covs = self._moments(conds)
        return [self._base_class(means[i].copy(), covs[i].copy()) for i in range(len(conds))]

    def _draws(self, conds: Array, rng: Generator) -> Array:
        if self._base_class is GaussPdf:
            return self._normal_draws(conds, rng)
        if self._base_class is LogNormPdf:
            return _densities.exp(self._normal_draws(conds, rng))
        draws = [pdf._draw(rows.NO_COND, rng) for pdf in self._given(conds)]
        return np.array(draws).reshape(len(conds), self.shape())

    def _logs(self, xs: Array, conds: Array) -> Array:
        if self._base_class is GaussPdf:
            return self._normal_logs(xs, conds)
        if self._base_class is LogNormPdf:
            zs, log_jacobians = to_logarithms(xs)
            return self._normal_logs(zs, conds) + log_jacobians
        return self._logs_by_row(xs, conds)

    def _part_logs(self, xs: Array, conds: Array) -> Array:
        if self._base_class is GaussPdf:
            return self._normal_part(xs, conds)
        if self._base_class is LogNormPdf:
            zs, log_jacobians = to_logarithms(xs)
            return self._normal_part(zs, conds) + log_jacobians
        return self._logs_by_row(xs, conds)

    def _logs_by_row(self, xs: Array, conds: Array) -> Array:
        pdfs = self._given(conds)
        if len(pdfs) == 1:
            return pdfs[0]._score_gappy(xs, rows.NO_COND)
        xs = rows.spread(xs, len(pdfs))
        logs = [pdfs[i]._score_gappy(xs[i : i + 1], rows.NO_COND) for i in range(len(pdfs))]
        return np.array(logs).reshape(len(pdfs))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "base_class": self._base_class}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_base_class(state["base_class"])
