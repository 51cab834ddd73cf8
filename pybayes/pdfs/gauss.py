"""Densities given by a mean vector and a covariance matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._random as _random
from pybayes._core.overrides import overrides
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedPdf, RVLike


class AbstractGaussPdf(BatchedPdf):
    """Base of the densities whose parameters are a vector and a covariance.

    Attributes
    ----------
    mu : ndarray, (n,)
    R : ndarray, (n, n)
        Either may be replaced or edited in place, keeping its shape.
    """

    # A filter sets `_angles`, the coordinates that wrap round, and `_owner`, to notice sharing.
    __slots__ = ("_angles", "_cov", "_mean", "_owner")

    @property
    def mu(self) -> Array:
        return self._mean.array

    @mu.setter
    def mu(self, value: ArrayLike) -> None:
        if getattr(self, "mu", None) is None:  # a subclass's constructor is setting it
            self._mean = TrackedArray(value, ("n",), "mu")
            self._angles: Any = None
            self._owner: Any = None
        else:
            self._mean.assign(value)

    @property
    def R(self) -> Array:
        return self._cov.array

    @R.setter
    def R(self, value: ArrayLike) -> None:
        if getattr(self, "R", None) is None:
            self._cov = TrackedCovariance(value, len(arrays.as_array(value, ("n", "n"), "R")), "R")
        else:
            self._cov.assign(value)

    def _set_parameters(self, mean: ArrayLike, cov: ArrayLike, rv: RVLike) -> None:
        location = TrackedArray(mean, ("n",), "mean")
        size = len(location.array)
        if size == 0:
            raise ValueError("mean must have at least one coordinate, got shape (0,)")
        spread = TrackedCovariance(cov, size, "cov")
        self._set_rv(size, rv)
        self._mean, self._cov = location, spread
        self._angles = self._owner = None

    def _location(self) -> Array:
        """`mu`, checked, also where a subclass's property gives it."""
        if type(self) is GaussPdf or not overrides(self, AbstractGaussPdf, ("mu",)):
            return self._mean.checked()
        return arrays.as_vector(self.mu, self.shape(), "mu")

    def _spread(self) -> TrackedCovariance:
        """Likewise `R`."""
        if type(self) is GaussPdf or not overrides(self, AbstractGaussPdf, ("R",)):
            return self._cov
        return TrackedCovariance(self.R, self.shape(), "R")

    def _normal_draws(self, count: int, rng: Generator) -> Array:
        mean = self._location()
        conds, A = np.empty((count, 0)), arrays.NOTHING
        return _random.linear_gauss(rng, conds, A, mean, self._spread().root())

    def _normal_logs(self, xs: Array) -> Array:
        mean = self._location()
        return _densities.linear_gauss_log(
            xs, rows.NO_COND, arrays.NOTHING, mean, self._spread().root()
        )

    def _normal_part(self, xs: Array) -> Array:
        seen = rows.seen_columns(xs)
        points, mean = xs.take(seen, axis=1), self._location()[seen]
        root = marginal_root(self._spread().checked(), seen)
        return _densities.linear_gauss_log(points, rows.NO_COND, arrays.NOTHING, mean, root)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mu!r}, cov={self.R!r})"

    def __getstate__(self) -> dict[str, Any]:
        self._cov.checked()
        return {**super().__getstate__(), "mean": self.mu, "cov": self.R, "angles": self._angles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_parameters(state["mean"], np.zeros(np.shape(state["cov"])), None)
        self._cov.restore(state["cov"])
        self._angles = state.get("angles")
        super().__setstate__(state)


class GaussPdf(AbstractGaussPdf):
    r"""The normal density.

    .. math:: p(x) = |2 \pi R|^{-1/2} \exp(-\tfrac12 (x - \mu)^T R^{-1} (x - \mu))

    Parameters
    ----------
    mean : array_like, (n,)
    cov : array_like, (n, n)
        May be singular. The density is then that of the coordinates which the earlier ones do
        not determine, and zero where a determined one is off its value.
    rv : RV, optional
    """

    __slots__ = ()

    def __init__(self, mean: ArrayLike, cov: ArrayLike, rv: RVLike = None) -> None:
        self._set_parameters(mean, cov, rv)

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return _numpy.copied(self._location())

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._spread().checked().diagonal().copy()

    def covariance(self) -> Array:
        """Return a copy of the covariance, shape (n, n)."""
        return _numpy.copied(self._spread().checked())

    def _draws(self, count: int, rng: Generator) -> Array:
        return self._normal_draws(count, rng)

    def _log(self, x: Array) -> float:
        return _linalg.gauss_log_density(self._nearest(x), self._location(), self._spread().root())

    def _logs(self, xs: Array) -> Array:
        return self._normal_logs(self._nearest(xs))

    def _part_logs(self, xs: Array) -> Array:
        return self._normal_part(self._nearest(xs))

    def _nearest(self, xs: Array) -> Array:
        """Points with each angle turned to within half a turn of the mean."""
        if self._angles is None or not len(self._angles):
            return xs
        turned, offsets = xs.copy(), (xs - self._location())[..., self._angles]
        turned[..., self._angles] -= 2 * np.pi * np.round(offsets / (2 * np.pi))
        return turned


class LogNormPdf(AbstractGaussPdf):
    r"""The density of exp(z), coordinate by coordinate, for a normal z.

    .. math:: p(x) = \mathcal N(\log x; \mu, R) / \prod_i x_i

    Parameters
    ----------
    mean : array_like, (n,)
    cov : array_like, (n, n)
        The mean and covariance of the logarithm.
    rv : RV, optional
    """

    __slots__ = ()

    def __init__(self, mean: ArrayLike, cov: ArrayLike, rv: RVLike = None) -> None:
        self._set_parameters(mean, cov, rv)

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return np.exp(self._location() + self._spread().checked().diagonal() / 2)

    def variance(self, cond: ArrayLike | None = None) -> Array:
        variances = self._spread().checked().diagonal()
        return np.expm1(variances) * np.exp(2 * self._location() + variances)

    def _draws(self, count: int, rng: Generator) -> Array:
        return _densities.exp(self._normal_draws(count, rng))

    def _logs(self, xs: Array) -> Array:
        zs, log_jacobians = to_logarithms(xs)
        return self._normal_logs(zs) + log_jacobians

    def _part_logs(self, xs: Array) -> Array:
        zs, log_jacobians = to_logarithms(xs)
        return self._normal_part(zs) + log_jacobians


def marginal_root(cov: Array, seen: Any) -> Array:
    """Return the square root of the covariance of the coordinates `seen`."""
    return _linalg.cholesky(cov.take(seen, axis=0).take(seen, axis=1))


def to_logarithms(xs: Array) -> tuple[Array, Array]:
    """Return z = log x for rows x, and log|dz/dx| of each: -inf if x is not positive.

    NaN stays NaN and adds nothing to the latter.
    """
    outside = xs <= 0
    zs = _densities.log(np.where(outside, 1.0, xs))
    return zs, np.where(outside, -np.inf, np.where(np.isnan(zs), 0.0, -zs)).sum(axis=1)
