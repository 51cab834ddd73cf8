"""Student's t density, for noise with outliers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.pdfs.base import RVLike
from pybayes.pdfs.gauss import AbstractGaussPdf, marginal_root

_MANY_DOF = 1000  # from here on, the plain formulas cancel noticeably


def _log_gamma_ratio(a: float, b: float) -> float:
    """log(Gamma(a + b) / Gamma(a)) - b log a, which tends to 0 as a grows."""
    if a < _MANY_DOF / 2:
        return math.lgamma(a + b) - math.lgamma(a) - b * math.log(a)
    # Stirling's series, with the large terms cancelled by hand.
    tails = (1 / (a + b) - 1 / a) / 12 - ((a + b) ** -3 - a**-3) / 360
    return (a + b - 0.5) * math.log1p(b / a) - b + tails


def _student_logs(xs: Array, mean: Array, root: Array, dof: float) -> Array:
    """The normal density with the same matrix supplies the determinant and the distances."""
    peak = _densities.linear_gauss_log(mean[None], rows.NO_COND, arrays.NOTHING, mean, root).item()
    logs = _densities.linear_gauss_log(xs, rows.NO_COND, arrays.NOTHING, mean, root)
    rank = int(np.count_nonzero(root.diagonal()))
    logs -= peak
    logs *= -2 / dof
    if dof < _MANY_DOF:
        logs += 1
        logs = _densities.log(logs)
    else:
        logs = np.log1p(logs)
    logs *= -(dof + rank) / 2
    logs += peak + _log_gamma_ratio(dof / 2, rank / 2)
    return logs


class StudentTPdf(AbstractGaussPdf):
    r"""The multivariate Student's t density.

    .. math:: p(x) \propto (1 + (x - \mu)^T R^{-1} (x - \mu) / \nu)^{-(\nu + n) / 2}

    Parameters
    ----------
    mean : array_like, (n,)
        The centre, kept in `mu`. `mean` gives NaN unless dof > 1.
    scale : array_like, (n, n)
        The matrix R, in squared units. The covariance is R dof / (dof - 2) if dof > 2.
    dof : float
        The degrees of freedom, positive. Also an attribute, which may be assigned.
    rv : RV, optional
    """

    __slots__ = ("dof",)
    dof: float

    def __init__(self, mean: ArrayLike, scale: ArrayLike, dof: float, rv: RVLike = None) -> None:
        self._mean = TrackedArray(mean, ("n",), "mean")
        self._cov = TrackedCovariance(scale, len(self.mu), "scale")
        self._angles = self._owner = None
        rows.store(self, StudentTPdf, {"dof": rows.as_positive(dof, "dof")})
        self._set_rv(len(self.mu), rv)

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._location() * (1 if rows.positive(self, "dof") > 1 else math.nan)

    def variance(self, cond: ArrayLike | None = None) -> Array:
        dof, scales = rows.positive(self, "dof"), self._spread().checked().diagonal()
        if dof > 2:
            return scales * (dof / (dof - 2))
        return np.where(scales > 0, math.inf if dof > 1 else math.nan, 0.0)

    def _draws(self, count: int, rng: Generator) -> Array:
        half, mean = rows.positive(self, "dof") / 2, self._location()
        conds, zero = np.empty((count, 0)), np.zeros(len(mean))
        draws = _random.linear_gauss(rng, conds, arrays.NOTHING, zero, self._spread().root())
        draws *= np.sqrt(_random.gamma(rng, half, np.full((count, 1), half), True))
        draws += mean
        return draws

    def _logs(self, xs: Array) -> Array:
        dof = rows.positive(self, "dof")
        return _student_logs(xs, self._location(), self._spread().root(), dof)

    def _part_logs(self, xs: Array) -> Array:
        dof, seen = rows.positive(self, "dof"), rows.seen_columns(xs)
        root = marginal_root(self._spread().checked(), seen)
        return _student_logs(xs.take(seen, axis=1), self._location()[seen], root, dof)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mu!r}, scale={self.R!r}, dof={self.dof})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **rows.stored(self, StudentTPdf, ("dof",))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows.store(self, StudentTPdf, {"dof": state["dof"]})
        super().__setstate__(state)
