"""The normal density cut to an interval.

Differences of the normal distribution function lose every digit in a far tail or on a narrow
interval. So everything here is measured from the mode, in standard deviations t, where the density
is proportional to exp(-t (slope + t / 2)) and its integrals are sums of positive terms.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._random as _random
from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedPdf, RVLike

_REACH = 45.0  # beyond exp(-45) of the peak, nothing adds to a moment in double precision
_NODES = 40  # of Gauss-Legendre quadrature on each side of the mode: good to 1e-13


class _Profile(NamedTuple):
    """x = mode + scale * t, for t in [low, high]; `scale` is negative in a left tail."""

    a: float
    b: float
    mode: float
    scale: float
    slope: float
    low: float
    high: float
    mass: float  # the integral of exp(-t (slope + t / 2))
    mean: float  # of t
    variance: float


@functools.cache
def _quadrature() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2


@functools.lru_cache(maxsize=64)
def _profile(mu: float, sigma_sq: float, a: float, b: float) -> _Profile:
    if not a < b:
        raise ValueError(f"a must be less than b, got a = {a} and b = {b}")
    mode = min(max(mu, a), b)
    scale = math.sqrt(sigma_sq) * (-1 if mode < mu else 1)
    slope = (mode - mu) / scale
    low, high = sorted([(a - mode) / scale, (b - mode) / scale])
    reach = 2 * _REACH / (slope + math.hypot(slope, math.sqrt(2 * _REACH)))
    ends = np.array([[max(low, -reach)], [min(high, reach)]])
    if ends[0, 0] == ends[1, 0]:
        raise ValueError(f"[{a}, {b}] has no mass in double precision under N({mu}, {sigma_sq})")
    nodes, weights = _quadrature()
    t = ends * nodes
    masses = np.abs(ends) * weights * np.exp(-t * (slope + t / 2))
    mass = masses.sum()
    shares = masses / mass
    mean = (shares * t).sum(axis=1).sum()
    variance = (shares * (t - mean) ** 2).sum()
    return _Profile(a, b, mode, scale, slope, low, high, mass, mean, variance)


def _accepted(profile: _Profile, tries: int, rng: Generator) -> Array:
    """Draw t by rejection, from a proposal of which at least about half is accepted."""
    low, high, slope = profile.low, profile.high, profile.slope
    if low < 0 and high - low > 2.5:
        t = _random.normals(rng, tries, 1)[:, 0]
        return t[(low <= t) & (t <= high)]
    u, v = _random.uniforms(rng, 2, tries)
    if low < 0:
        t = low + (high - low) * u
        return t[v < _densities.exp(-t * t / 2)]
    rate = (slope + math.hypot(slope, 2)) / 2  # Robert's best exponential for a tail
    t = np.log1p(u * math.expm1(-rate * high)) / -rate
    return t[v < _densities.exp(-((t - 1 / rate) ** 2) / 2)]


def _as_bound(value: Any, name: str) -> float:
    if type(value) is float:
        return value
    array = arrays.as_floats(value, name)
    if array.shape != (1,):
        arrays.check_shape(array, (), name)
    return array.item()


def _bound(pdf: Any, name: str) -> float:
    return _as_bound(getattr(pdf, name), name)


class TruncatedNormPdf(BatchedPdf):
    r"""A scalar normal density cut to a <= x <= b; accurate however far out the interval lies.

    .. math:: p(x) \propto \mathcal N(x; \mu, \sigma^2)

    Parameters
    ----------
    mean, sigma_sq : float
        The mean and variance before the cut.
    a, b : float
        The bounds, a < b; either may be infinite.
    rv : RV, optional

    Attributes
    ----------
    mu, sigma_sq, a, b : float
        Each may be assigned.
    """

    __slots__ = ("a", "b", "mu", "sigma_sq")
    mu: float
    sigma_sq: float
    a: float
    b: float

    def __init__(
        self,
        mean: float,
        sigma_sq: float,
        a: float = -math.inf,
        b: float = math.inf,
        rv: RVLike = None,
    ) -> None:
        centre, spread = rows.as_scalar(mean, "mean"), rows.as_positive(sigma_sq, "sigma_sq")
        fields = {"mu": centre, "sigma_sq": spread, "a": _as_bound(a, "a"), "b": _as_bound(b, "b")}
        _profile(*fields.values())
        rows.store(self, TruncatedNormPdf, fields)
        self._set_rv(1, rv)

    def _current(self) -> _Profile:
        mu, sigma_sq = rows.scalar(self, "mu"), rows.positive(self, "sigma_sq")
        return _profile(mu, sigma_sq, _bound(self, "a"), _bound(self, "b"))

    def mean(self, cond: ArrayLike | None = None) -> Array:
        profile = self._current()
        return np.array([profile.mode + profile.scale * profile.mean])

    def variance(self, cond: ArrayLike | None = None) -> Array:
        profile = self._current()
        return np.array([profile.scale**2 * profile.variance])

    def _draws(self, count: int, rng: Generator) -> Array:
        profile = self._current()
        t = arrays.NOTHING
        while len(t) < count:
            t = np.concatenate([t, _accepted(profile, (count - len(t)) * 5 // 4 + 8, rng)])
        return (profile.mode + profile.scale * t[:count, None]).clip(profile.a, profile.b)

    def _logs(self, xs: Array) -> Array:
        profile, x = self._current(), xs[:, 0]
        log_mass = math.log(profile.mass) + math.log(abs(profile.scale))
        with np.errstate(over="ignore"):
            t = (x - profile.mode) / profile.scale
            logs = -t * (profile.slope + t / 2) - log_mass
        return np.where((x < profile.a) | (x > profile.b), -np.inf, logs)

    def __repr__(self) -> str:
        parameters = f"mean={self.mu}, sigma_sq={self.sigma_sq}, a={self.a}, b={self.b}"
        return f"{type(self).__name__}({parameters})"

    def __getstate__(self) -> dict[str, Any]:
        fields = rows.stored(self, TruncatedNormPdf, ("mu", "sigma_sq", "a", "b"))
        return {**super().__getstate__(), "mean": fields.pop("mu"), **fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = {name: state[name] for name in ("sigma_sq", "a", "b")}
        rows.store(self, TruncatedNormPdf, {"mu": state["mean"], **fields})
        super().__setstate__(state)
