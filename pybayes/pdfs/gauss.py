"""Densities given by a mean vector and a covariance matrix."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

import pybayes._arrays as arrays
import pybayes.wrappers._linalg as _linalg
from pybayes._state import Covariance, Parameter
from pybayes.pdfs.base import Pdf, RVLike
from pybayes.wrappers._numpy import Array


class AbstractGaussPdf(Pdf):
    """Base of the densities whose parameters are a vector and a covariance.

    Attributes
    ----------
    mu : ndarray, (n,)
    R : ndarray, (n, n)
        Either may be replaced or edited in place, keeping its shape.
    """

    __slots__ = ("_cov", "_mean")

    @property
    def mu(self) -> Array:
        return self._mean.array

    @mu.setter
    def mu(self, value: ArrayLike) -> None:
        if getattr(self, "mu", None) is None:  # a subclass's constructor is setting it
            self._mean = Parameter(value, ("n",), "mu")
        else:
            self._mean.assign(value)

    @property
    def R(self) -> Array:
        return self._cov.array

    @R.setter
    def R(self, value: ArrayLike) -> None:
        if getattr(self, "R", None) is None:
            self._cov = Covariance(value, len(arrays.as_array(value, ("n", "n"), "R")), "R")
        else:
            self._cov.assign(value)

    def _set_parameters(self, mean: ArrayLike, cov: ArrayLike, rv: RVLike) -> None:
        location = Parameter(mean, ("n",), "mean")
        size = len(location.array)
        if size == 0:
            raise ValueError("mean must have at least one coordinate, got shape (0,)")
        spread = Covariance(cov, size, "cov")
        self._set_rv(size, rv)
        self._mean, self._cov = location, spread

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mu!r}, cov={self.R!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "mean": self.mu, "cov": self.R}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_parameters(state["mean"], state["cov"], None)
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
        return self._mean.checked().copy()

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._cov.checked().diagonal().copy()

    def covariance(self) -> Array:
        """Return a copy of the covariance, shape (n, n)."""
        return self._cov.checked().copy()

    def eval_log(self, x: ArrayLike, cond: ArrayLike | None = None) -> float:
        return _linalg.gauss_log_density(self._check_x(x), self._mean.checked(), self._cov.root())

    def sample(self, cond: ArrayLike | None = None, rng: Any = None) -> Array:
        mean = self._mean.checked()
        return mean + arrays.as_generator(rng).standard_normal(len(mean)) @ self._cov.root()
