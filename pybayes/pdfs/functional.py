"""Densities around a function of the condition: additive noise, and counts."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.callbacks import Function
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.pdfs._parts import as_part
from pybayes.pdfs.base import BatchedCPdf, CPdf, RVLike
from pybayes.pdfs.gauss import GaussPdf


class FunctionCPdf(BatchedCPdf):
    """Base of the densities that see their condition through one function `f`."""

    __slots__ = ("_f", "vectorized")

    def _set_function(self, f: Function | None, vectorized: bool) -> None:
        size, given = self.shape(), self.cond_shape()
        if f is None and given != size and not overrides(self, FunctionCPdf, ("f",)):
            raise ValueError(f"without f, cond_shape must be {size} like x, got {given}")
        self._f = None if f is None else rows.callback_for(None, f, vectorized, "f", (size,))
        self.vectorized = bool(vectorized)

    @property
    def f(self) -> Function | None:
        """The function of the condition, or None for the identity; it may be replaced."""
        return None if self._f is None else self._f.function

    @f.setter
    def f(self, value: Function | None) -> None:
        self._set_function(value, self.vectorized)

    def _values(self, conds: Array) -> Array:
        """f for each row, (N, dim); do not write to it."""
        f = self.f
        if f is None:
            return conds
        shape = (self.shape(),) if self._f is None else self._f.shape
        return rows.callback_for(self._f, f, self.vectorized, "f", shape).values(conds)

    def __getstate__(self) -> dict[str, Any]:
        f = None if self._f is None else self._f.function
        return {**super().__getstate__(), "f": f, "vectorized": self.vectorized}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_function(state["f"], state["vectorized"])


class AdditiveNoiseCPdf(FunctionCPdf):
    r"""A function of the condition c plus noise of any density.

    .. math:: x = f(c) + e, \quad p(x \mid c) = p_e(x - f(c))

    Parameters
    ----------
    f : callable or None
        From (m,) to (n,), and perhaps compiled: see :doc:`/densities`. None is the identity, which
        makes a random walk.
    noise : Pdf
        The density of e, of size n.
    cond_shape : int, optional
        The size m of the condition; by default n.
    rv, cond_rv : RV, optional
    vectorized : bool
        If true, `f` takes all conditions at once, from (N, m) to (N, n).
    angles : sequence of int
        The coordinates of x that are angles in radians, such as bearings. There x - f(c) is
        taken the short way round, which suits noise that is small beside a full turn. A particle
        filter learns its state's angles from its transition, or from a sensor without `f`.
    """

    __slots__ = ("_angles", "_identity", "_noise")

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
        self._identity: Any = None

    @property
    def noise(self) -> CPdf:
        """The density of the noise, whose parameters may be edited."""
        return self._noise

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._values(self._check_cond(cond)[None])[0] + self.noise.mean()

    def variance(self, cond: ArrayLike | None = None) -> Array:
        self._check_cond(cond)
        return self.noise.variance()

    def _current_noise(self) -> CPdf:
        if not overrides(self, AdditiveNoiseCPdf, ("noise",)):
            return self._noise
        noise = as_part(self.noise, "noise", False)
        if noise.shape() != self.shape():
            raise ValueError(f"noise must have shape {self.shape()}, got {noise.shape()}")
        return noise

    def _as_normal(self, noise: Any) -> GaussPdf | None:
        """The noise if it is plainly normal: a kernel then adds it, or takes it off, as it goes."""
        if not rows.is_plain(noise, GaussPdf):
            return None
        if self._identity is None:
            self._identity = np.eye(noise.shape())
        normal: GaussPdf = noise
        return normal if normal._angles is None else None

    def _draws(self, conds: Array, rng: Generator) -> Array:
        values, noise = self._values(conds), self._current_noise()
        normal = self._as_normal(noise)
        if normal is not None:
            mean, root = normal._mean.checked(), normal._cov.root()
            return _random.linear_gauss(rng, values, self._identity, mean, root)
        draws = noise._draw(np.empty((len(conds), 0)), rng)
        draws += values
        return draws

    def _residuals(self, xs: Array, conds: Array) -> Array:
        residuals = xs - self._values(conds)
        for column in self._angles:
            residuals[:, column] -= math.tau * np.rint(residuals[:, column] / math.tau)
        return residuals

    def _logs(self, xs: Array, conds: Array) -> Array:
        noise = self._current_noise()
        normal = None if self._angles else self._as_normal(noise)
        if normal is not None:
            values, mean, root = self._values(conds), normal._mean.checked(), normal._cov.root()
            return _densities.linear_gauss_log(xs, values, self._identity, mean, root)
        return noise._log_density(self._residuals(xs, conds), rows.NO_COND)

    def _part_logs(self, xs: Array, conds: Array) -> Array:
        return self._current_noise()._log_marginal(self._residuals(xs, conds), rows.NO_COND)

    def _kernel_form(self) -> tuple[Any, ...] | None:
        normal = self._as_normal(self._noise)
        if normal is None or not rows.is_plain(self, AdditiveNoiseCPdf):
            return None
        f = None
        if self._f is not None:
            f = rows.callback_for(self._f, self.f, self.vectorized, "f", self._f.shape).native(
                False
            )
            if f is None:
                return None
        mean, root, angles = (
            normal._mean.checked(),
            normal._cov.root(),
            np.array(self._angles, float),
        )
        return self.cond_shape(), f, None, self._identity, mean, root, angles

    def _angle_positions(self) -> list[int]:
        if not self._angles:
            return []
        mirrored = [self.shape() + column for column in self._angles] if self.f is None else []
        return self._angles + mirrored

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "noise": self._noise, "angles": self._angles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._noise, self._angles = state["noise"], state["angles"]
        self._identity = None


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
