"""Distributions of ``scipy.stats`` as densities."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedPdf, RVLike

_ON_SIMPLEX = 1e-9  # how far from 1 SciPy lets the coordinates of a Dirichlet point sum


def _is_variable(frozen: Any) -> bool:
    """Tell SciPy's random variables, such as ``Normal()``, from its older frozen distributions."""
    return hasattr(frozen, "icdf") and hasattr(frozen, "sample")


def _is_univariate(frozen: Any) -> bool:
    return hasattr(frozen, "ppf") or _is_variable(frozen)


def _is_discrete(frozen: Any) -> bool:
    if _is_variable(frozen):  # each has both logpdf and logpmf
        return "DiscreteDistribution" in [base.__name__ for base in type(frozen).__mro__]
    return hasattr(getattr(frozen, "dist", frozen), "logpmf")


def _size(frozen: Any) -> int:
    evaluates = hasattr(frozen, "logpdf") or hasattr(frozen, "logpmf")
    unfrozen = callable(frozen) and getattr(frozen, "numargs", 1) > 0
    if not (evaluates and (hasattr(frozen, "rvs") or _is_variable(frozen))) or unfrozen:
        raise TypeError(
            "distribution must be a frozen scipy.stats distribution such as laplace(0, 1) or "
            f"Normal(), got {frozen!r}"
        )
    if _is_univariate(frozen):
        medians = np.asarray(frozen.median())
        if np.isnan(medians).any():
            raise ValueError("distribution has parameters that scipy.stats does not allow")
        shape = medians.shape
    else:
        shape = np.shape(frozen.rvs(size=2, random_state=np.random.default_rng(0)))[1:]
    if len(shape) > 1:
        raise ValueError(f"distribution must draw numbers or vectors, but draws shape {shape}")
    return shape[0] if shape else 1


def _dirichlet_logs(frozen: Any, xs: Array) -> Array:
    """SciPy's Dirichlet wants points in columns, and raises outside its support."""
    inside = (xs > 0).all(axis=1) & (np.abs(xs.sum(axis=1) - 1) <= _ON_SIMPLEX)
    logs = np.full(len(xs), -np.inf)
    if inside.any():
        logs[inside] = frozen.logpdf(xs[inside].T)
    return logs


class ScipyPdf(BatchedPdf):
    """A frozen ``scipy.stats`` distribution, continuous or discrete, as a density.

    Parameters
    ----------
    distribution : frozen distribution
        Such as ``laplace(0, 2)`` or ``multivariate_t(loc, shape)``, or a random variable such as
        ``Normal(mu=0, sigma=2)``. A univariate one whose parameters are vectors gives independent
        coordinates. Draws follow `rng`, not the distribution's own ``random_state``.
    rv : RV, optional
    """

    __slots__ = ("_frozen",)

    def __init__(self, distribution: Any, rv: RVLike = None) -> None:
        self._set_rv(_size(distribution), rv)
        self._frozen = distribution

    @property
    def distribution(self) -> Any:
        """The SciPy object."""
        return self._frozen

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._moment("mean").reshape(self.shape())

    def variance(self, cond: ArrayLike | None = None) -> Array:
        if hasattr(self._frozen, "cov"):
            return self._moment("cov").diagonal().copy()
        if hasattr(self._frozen, "cov_object"):  # the normal of SciPy 1.10.0 has only this
            return np.array(self._frozen.cov_object.covariance.diagonal(), dtype=np.float64)
        return self._moment("variance" if _is_variable(self._frozen) else "var").reshape(
            self.shape()
        )

    def _moment(self, name: str) -> Array:
        moment = getattr(self._frozen, name, None)
        if moment is None:
            raise NotImplementedError(f"{type(self._frozen).__name__} has no {name}")
        return np.array(moment() if callable(moment) else moment, dtype=np.float64)

    def _draws(self, count: int, rng: Generator) -> Array:
        shape = (count, self.shape())
        if count == 0:
            return np.empty(shape)
        size: Any = shape if _is_univariate(self._frozen) else count
        if _is_variable(self._frozen):
            draws = self._frozen.sample(count, rng=rng)
        else:
            draws = self._frozen.rvs(size=size, random_state=rng)
        return np.array(draws, dtype=np.float64, order="C").reshape(shape)

    def _scipy_logs(self, xs: Array) -> Array:
        log_density = self._frozen.logpmf if _is_discrete(self._frozen) else self._frozen.logpdf
        with np.errstate(all="ignore"):  # a particle may lie far out
            return np.array(log_density(xs), dtype=np.float64)

    def _logs(self, xs: Array) -> Array:
        if len(xs) == 0:
            return np.empty(0)
        if _is_univariate(self._frozen):
            return self._scipy_logs(xs).sum(axis=1)
        if type(self._frozen).__name__ == "dirichlet_frozen":
            return _dirichlet_logs(self._frozen, xs)
        return self._scipy_logs(xs).reshape(len(xs))

    def _part_logs(self, xs: Array) -> Array:
        if not _is_univariate(self._frozen):
            raise self._cannot_drop(xs)
        return np.where(np.isnan(xs), 0.0, self._scipy_logs(xs)).sum(axis=1)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "distribution": self._frozen}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._frozen = state["distribution"]
