"""Densities around a function of the condition: additive noise, and counts."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._callback as callback
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
from pybayes._core.types import Array
from pybayes.pdfs._callback import Function
from pybayes.pdfs._parts import as_part
from pybayes.pdfs.base import BatchedCPdf, CPdf, RVLike


class FunctionCPdf(BatchedCPdf):
    """Base of the densities that see their condition through one function `f`."""

    __slots__ = ("f", "vectorized")

    def _set_function(self, f: Function | None, vectorized: bool) -> None:
        if f is None and self.cond_shape() != self.shape():
            raise ValueError(
                f"without f, cond_shape must be {self.shape()} like x, got {self.cond_shape()}"
            )
        self.f = None if f is None else callback.checked(f, "f")
        self.vectorized = bool(vectorized)

    def _values(self, conds: Array) -> Array:
        """f for each row, (N, dim); do not write to it."""
        if self.f is None:
            return conds
        return callback.apply(self.f, conds, (self.shape(),), self.vectorized, "f(cond)")

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "f": self.f, "vectorized": self.vectorized}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.f, self.vectorized = state["f"], state["vectorized"]


class AdditiveNoiseCPdf(FunctionCPdf):
    r"""A function of the condition c plus noise of any density.

    .. math:: x = f(c) + e, \quad p(x \mid c) = p_e(x - f(c))

    Parameters
    ----------
    f : callable or None
        From (m,) to (n,). None is the identity, which makes a random walk.
    noise : Pdf
        The density of e, of size n.
    cond_shape : int, optional
        The size m of the condition; by default n.
    rv, cond_rv : RV, optional
    vectorized : bool
        If true, `f` takes all conditions at once, from (N, m) to (N, n).
    angles : sequence of int
        The coordinates of x that are angles in radians, such as bearings. There x - f(c) is
        taken the short way round, which suits noise that is small beside a full turn.
    """

    __slots__ = ("_angles", "_noise")

    def __init__(
        self,
        f: Function | None,
        noise: CPdf,
        cond_shape: int | None = None,
        rv: RVLike = None,
        cond_rv: RVLike = None,
        *,
        vectorized: bool = False,
        angles: Iterable[int] = (),
    ) -> None:
        self._noise = as_part(noise, "noise", False)
        size = self._noise.shape()
        self._angles = arrays.as_angles(angles, size, "angles").tolist()
        self._set_rvs(size, rv, size if cond_shape is None else cond_shape, cond_rv)
        self._set_function(f, vectorized)

    @property
    def noise(self) -> CPdf:
        """The density of the noise, whose parameters may be edited."""
        return self._noise

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._values(self._check_cond(cond)[None])[0] + self.noise.mean()

    def variance(self, cond: ArrayLike | None = None) -> Array:
        self._check_cond(cond)
        return self.noise.variance()

    def _draws(self, conds: Array, rng: Generator) -> Array:
        values = self._values(conds)
        draws = self._noise._draw(np.empty((len(conds), 0)), rng)
        draws += values
        return draws

    def _residuals(self, xs: Array, conds: Array) -> Array:
        residuals = xs - self._values(conds)
        for column in self._angles:
            residuals[:, column] -= math.tau * np.rint(residuals[:, column] / math.tau)
        return residuals

    def _logs(self, xs: Array, conds: Array) -> Array:
        return self._noise._log_density(self._residuals(xs, conds), rows.NO_COND)

    def _part_logs(self, xs: Array, conds: Array) -> Array:
        return self._noise._log_marginal(self._residuals(xs, conds), rows.NO_COND)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "noise": self._noise, "angles": self._angles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._noise, self._angles = state["noise"], state["angles"]


def _poisson_logs(counts: Array, rates: Array) -> Array:
    from scipy.special import gammaln  # slow to import, and few programs need it

    possible = (counts >= 0) & (counts == np.floor(counts))
    counts = np.where(possible, counts, 0.0)
    log_rates = _densities.log(rates)
    if not counts.all():
        log_rates = np.where(counts == 0, 0.0, log_rates)  # 0 log 0 = 0
    terms = counts * log_rates
    terms -= rates
    terms -= np.where(possible, gammaln(counts + 1), np.inf)
    return terms[:, 0] if terms.shape[1] == 1 else terms @ np.ones(terms.shape[1])


class PoissonCPdf(FunctionCPdf):
    r"""Independent counts whose rates are a function of the condition c.

    .. math:: p(x \mid c) = \prod_i \lambda_i^{x_i} e^{-\lambda_i} / x_i!, \quad \lambda = f(c)

    Counts are held as floats. One that is negative or fractional has probability zero.

    Parameters
    ----------
    f : callable, optional
        From (m,) to rates (n,), none negative; ``np.exp`` if the condition is the log rate. By
        default the condition is the rate.
    shape : int
        The number n of counts.
    cond_shape : int, optional
        The size m of the condition; by default n.
    rv, cond_rv : RV, optional
    vectorized : bool
        If true, `f` takes all conditions at once, from (N, m) to (N, n).
    """

    __slots__ = ()

    def __init__(
        self,
        f: Function | None = None,
        shape: int = 1,
        cond_shape: int | None = None,
        rv: RVLike = None,
        cond_rv: RVLike = None,
        *,
        vectorized: bool = False,
    ) -> None:
        self._set_rvs(shape, rv, shape if cond_shape is None else cond_shape, cond_rv)
        self._set_function(f, vectorized)

    def _rates(self, conds: Array) -> Array:
        rates = self._values(conds)
        if not _densities.all_above(rates, 0) and rates.min() < 0:
            raise ValueError(f"a Poisson rate must not be negative, got {rates.min()}")
        return rates

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._rates(self._check_cond(cond)[None])[0].copy()

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._rates(self._check_cond(cond)[None])[0].copy()

    def _draws(self, conds: Array, rng: Generator) -> Array:
        return rng.poisson(self._rates(conds)).astype(np.float64)

    def _logs(self, xs: Array, conds: Array) -> Array:
        return _poisson_logs(xs, self._rates(conds))

    def _part_logs(self, xs: Array, conds: Array) -> Array:
        seen = rows.seen_columns(xs)
        return _poisson_logs(xs.take(seen, axis=1), self._rates(conds).take(seen, axis=1))
