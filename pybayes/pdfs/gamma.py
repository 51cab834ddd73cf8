"""Gamma and inverse gamma densities, for quantities that are positive."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedCPdf, BatchedPdf, RVLike

_LARGE_SHAPE = 1e6  # from here on, the plain formula keeps fewer than nine decimals


def _gamma_logs(xs: Array, shape: float, scales: Array, inverse: bool) -> Array:
    """As `_densities.gamma_log`; for a large shape, by Stirling's series around the peak."""
    if shape < _LARGE_SHAPE:
        return _densities.gamma_log(xs, shape, scales, inverse)
    x, scale = xs[:, 0], scales[:, 0]
    with np.errstate(all="ignore"):
        ratio = (scale / x if inverse else x / scale) / shape
        logs = shape * (np.log(ratio) - (ratio - 1)) - np.log(x)
    logs += math.log(shape / math.tau) / 2 - 1 / (12 * shape)
    return np.where((x > 0) & (ratio < np.inf), logs, -np.inf)


def _column(value: float, count: int) -> Array:
    column = np.empty((count, 1))
    column.fill(value)
    return column


class GammaPdf(BatchedPdf):
    r"""The gamma density.

    .. math:: p(x) = \frac{x^{k - 1} e^{-x / \theta}}{\Gamma(k) \, \theta^k}

    Parameters
    ----------
    k, theta : float
        The shape and the scale, both positive. Also attributes, which may be assigned.
    rv : RV, optional
    """

    __slots__ = ("k", "theta")
    k: float
    theta: float

    def __init__(self, k: float, theta: float, rv: RVLike = None) -> None:
        fields = {"k": rows.as_positive(k, "k"), "theta": rows.as_positive(theta, "theta")}
        rows.store(self, GammaPdf, fields)
        self._set_rv(1, rv)

    def _current(self) -> tuple[float, float]:
        return rows.positive(self, "k"), rows.positive(self, "theta")

    def mean(self, cond: ArrayLike | None = None) -> Array:
        k, theta = self._current()
        return np.array([k * theta])

    def variance(self, cond: ArrayLike | None = None) -> Array:
        k, theta = self._current()
        return np.array([k * theta * theta])

    def _draws(self, count: int, rng: Generator) -> Array:
        k, theta = self._current()
        return _random.gamma(rng, k, _column(theta, count), False)

    def _logs(self, xs: Array) -> Array:
        k, theta = self._current()
        return _gamma_logs(xs, k, _column(theta, 1), False)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(k={self.k}, theta={self.theta})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **rows.stored(self, GammaPdf, ("k", "theta"))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows.store(self, GammaPdf, {"k": state["k"], "theta": state["theta"]})
        super().__setstate__(state)


class InverseGammaPdf(BatchedPdf):
    r"""The density of 1 / y for y from ``GammaPdf(alpha, 1 / beta)``.

    .. math:: p(x) = \frac{\beta^\alpha}{\Gamma(\alpha)} x^{-\alpha - 1} e^{-\beta / x}

    The mean is infinite unless alpha > 1, and the variance unless alpha > 2.

    Parameters
    ----------
    alpha, beta : float
        The shape and the scale, both positive. Also attributes, which may be assigned.
    rv : RV, optional
    """

    __slots__ = ("alpha", "beta")
    alpha: float
    beta: float

    def __init__(self, alpha: float, beta: float, rv: RVLike = None) -> None:
        fields = {"alpha": rows.as_positive(alpha, "alpha"), "beta": rows.as_positive(beta, "beta")}
        rows.store(self, InverseGammaPdf, fields)
        self._set_rv(1, rv)

    def _current(self) -> tuple[float, float]:
        return rows.positive(self, "alpha"), rows.positive(self, "beta")

    def mean(self, cond: ArrayLike | None = None) -> Array:
        alpha, beta = self._current()
        return np.array([beta / (alpha - 1) if alpha > 1 else math.inf])

    def variance(self, cond: ArrayLike | None = None) -> Array:
        alpha, beta = self._current()
        if alpha <= 2:
            return np.array([math.inf])
        mean = beta / (alpha - 1)
        return np.array([mean * mean / (alpha - 2)])

    def _draws(self, count: int, rng: Generator) -> Array:
        alpha, beta = self._current()
        return _random.gamma(rng, alpha, _column(beta, count), True)

    def _logs(self, xs: Array) -> Array:
        alpha, beta = self._current()
        return _gamma_logs(xs, alpha, _column(beta, 1), True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(alpha={self.alpha}, beta={self.beta})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **rows.stored(self, InverseGammaPdf, ("alpha", "beta"))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows.store(self, InverseGammaPdf, {"alpha": state["alpha"], "beta": state["beta"]})
        super().__setstate__(state)


class RelativeNoiseCPdf(BatchedCPdf):
    """Base of the densities with mean c and standard deviation gamma * c, for a condition c."""

    __slots__ = ("gamma",)
    gamma: float

    def __init__(self, gamma: float, rv: RVLike = None, cond_rv: RVLike = None) -> None:
        rows.store(self, RelativeNoiseCPdf, {"gamma": rows.as_positive(gamma, "gamma")})
        self._set_rvs(1, rv, 1, cond_rv)

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._positive(self._check_cond(cond)).copy()

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._positive(self._check_cond(cond)) ** 2 / self._precision()

    def _positive(self, conds: Array) -> Array:
        rows.check_positive(conds, "cond, the mean,")
        return conds

    def _precision(self) -> float:
        gamma = rows.positive(self, "gamma")
        if not 1e-150 < gamma < 1e150:
            raise ValueError(f"gamma must lie between 1e-150 and 1e150, got {gamma}")
        return 1 / (gamma * gamma)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(gamma={self.gamma})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **rows.stored(self, RelativeNoiseCPdf, ("gamma",))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows.store(self, RelativeNoiseCPdf, {"gamma": state["gamma"]})
        super().__setstate__(state)


class GammaCPdf(RelativeNoiseCPdf):
    r"""The gamma density with mean c and standard deviation gamma * c, for a condition c > 0.

    .. math:: k = \gamma^{-2}, \quad \theta = \gamma^2 c

    Parameters
    ----------
    gamma : float
        Positive. Also an attribute, which may be assigned.
    rv, cond_rv : RV, optional
    """

    __slots__ = ()

    def _draws(self, conds: Array, rng: Generator) -> Array:
        k = self._precision()
        return _random.gamma(rng, k, self._positive(conds) * (1 / k), False)

    def _logs(self, xs: Array, conds: Array) -> Array:
        k = self._precision()
        return _gamma_logs(xs, k, self._positive(conds) * (1 / k), False)


class InverseGammaCPdf(RelativeNoiseCPdf):
    r"""The inverse gamma density with mean c and standard deviation gamma * c, for c > 0.

    .. math:: \alpha = \gamma^{-2} + 2, \quad \beta = (\gamma^{-2} + 1) \, c

    Parameters
    ----------
    gamma : float
        Positive. Also an attribute, which may be assigned.
    rv, cond_rv : RV, optional
    """

    __slots__ = ()

    def _draws(self, conds: Array, rng: Generator) -> Array:
        alpha = self._precision() + 2
        return _random.gamma(rng, alpha, self._positive(conds) * (alpha - 1), True)

    def _logs(self, xs: Array, conds: Array) -> Array:
        alpha = self._precision() + 2
        return _gamma_logs(xs, alpha, self._positive(conds) * (alpha - 1), True)
