"""The density of a cloud in which each particle carries a Gaussian."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._random as _random
import pybayes.wrappers._resampling as _resampling
from pybayes._core.types import Array
from pybayes.pdfs.base import RVLike
from pybayes.pdfs.empirical_base import CloudPdf, as_probabilities, unwrapped, weighted_quantiles
from pybayes.pdfs.gauss import GaussPdf


class MarginalizedEmpPdf(CloudPdf):
    r"""A density of x = [a, b] that is empirical in b, and Gaussian in a given each particle.

    .. math:: p(a, b) = \sum_i w_i \, \mathcal N(a; \mu_i, P_i) \, \delta(b - b_i)

    Parameters
    ----------
    init_gausses : sequence of GaussPdf, (N,)
        All of one dimension n. An array of objects is kept by reference.
    init_particles : array_like, (N, m)
        Equally weighted at first. A float64 array is kept by reference.
    rv : RV, optional
        Of dimension n + m.

    Attributes
    ----------
    gausses : ndarray of GaussPdf, (N,)
    particles : ndarray, (N, m)
    weights : ndarray, (N,)
        Each may be replaced or edited in place.
    """

    # A filter works on the stacks `_means` and `_covs`. `_gausses` is made on demand, and while it
    # exists it is the truth. `_kalmans` holds the filter of each particle, if they are objects.
    __slots__ = ("_covs", "_gausses", "_kalmans", "_means")

    def __init__(
        self, init_gausses: Iterable[GaussPdf], init_particles: ArrayLike, rv: RVLike = None
    ) -> None:
        self._set_cloud(init_particles, "init_particles")
        gausses = _as_objects(init_gausses, "init_gausses")
        means, covs = _stacked(gausses, "n", "init_gausses")
        arrays.check_shape(gausses, (len(self._points),), "init_gausses")
        self._set_bank(means, covs, None)
        self._gausses = gausses
        self._set_rv(means.shape[1] + self._points.shape[1], rv)

    def _set_bank(self, means: Array, covs: Array, kalmans: Any) -> None:
        self._means, self._covs, self._kalmans = means, covs, kalmans
        self._gausses = None

    @property
    def gausses(self) -> Any:
        if self._gausses is None:
            made = map(GaussPdf, self._means.copy(), self._covs.copy())
            self._gausses = _as_objects(made, "gausses")
        return self._gausses

    @gausses.setter
    def gausses(self, value: Iterable[GaussPdf]) -> None:
        gausses = _as_objects(value, "gausses")
        self._means, self._covs = _stacked(gausses, self._means.shape[1], "gausses")
        self._gausses = gausses

    def quantiles(self, probs: ArrayLike) -> Array:
        """Return each coordinate's quantiles, shape ``np.shape(probs) + (n + m,)``."""
        self._refresh()
        weights, levels = self._current_weights(), as_probabilities(probs)
        scales = np.sqrt(np.maximum(self._covs.diagonal(axis1=1, axis2=2), 0))
        linear = [_mixture_quantile(weights, self._means, scales, level) for level in levels.flat]
        shape = (*levels.shape, self._means.shape[1])
        points = unwrapped(self._points, weights, self._angles)
        empirical = weighted_quantiles(points, weights, levels)
        return np.concatenate([np.reshape(linear, shape), empirical], axis=-1)

    def _refresh(self) -> None:
        CloudPdf._refresh(self)
        if self._gausses is not None:
            self._means, self._covs = _stacked(self._gausses, self._means.shape[1], "gausses")
        count = len(self._points)
        if len(self._means) != count:
            raise ValueError(f"gausses must have shape ({count},), got ({len(self._means)},)")
        if self._kalmans is not None and len(self._kalmans) != count:
            self._kalmans = None

    def _write_moments(self, weights: Array, means: Array, covs: Array, row: int) -> None:
        points = unwrapped(self._points, weights, self._angles)
        mixture_moments(weights, self._means, self._covs, points, means, covs, row)

    def _draws(self, count: int, rng: Generator) -> Array:
        index = self._pick(count, rng)
        linear = _random.gauss(rng, self._means[index], self._covs[index])
        return _resampling.join(linear, self._points[index])

    def _select(self, index: Any) -> None:
        CloudPdf._select(self, index)
        self._set_bank(
            _resampling.take_rows(self._means, index),
            _resampling.take_rows(self._covs, index),
            None if self._kalmans is None else self._kalmans[index],
        )

    def _select_in_place(self, index: Any) -> None:
        gausses = self._gausses
        CloudPdf._select_in_place(self, index)
        if gausses is not None and gausses.flags.writeable:
            gausses[:] = [copy.deepcopy(gauss) for gauss in gausses[index]]
            self._gausses = gausses

    def _save(self) -> tuple[Any, ...]:
        return CloudPdf._save(self), self._means, self._covs, self._kalmans, self._gausses

    def _restore(self, saved: tuple[Any, ...]) -> None:
        cloud, self._means, self._covs, self._kalmans, self._gausses = saved
        CloudPdf._restore(self, cloud)

    def __getstate__(self) -> dict[str, Any]:
        bank = {"means": self._means, "covs": self._covs, "kalman_filters": self._kalmans}
        return {**super().__getstate__(), **bank, "gausses": self._gausses}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_bank(state["means"], state["covs"], state["kalman_filters"])
        self._gausses = state["gausses"]


def from_stacks(means: Array, covs: Array, particles: Array, rv: RVLike) -> MarginalizedEmpPdf:
    """Make the density from valid arrays, without an object for each particle."""
    pdf = MarginalizedEmpPdf.__new__(MarginalizedEmpPdf)
    pdf._set_cloud(particles, "particles")
    pdf._set_bank(means, covs, None)
    pdf._set_rv(means.shape[1] + particles.shape[1], rv)
    return pdf


def mixture_moments(
    weights: Array,
    centres: Array,
    spreads: Array,
    points: Array,
    means: Array,
    covs: Array,
    row: int,
) -> None:
    """Write the moments of [a, b] to one row of `means` and `covs`; the weights sum to 1."""
    _resampling.moments(weights, _resampling.join(centres, points), means, covs, row)
    _resampling.add_average(weights, spreads, covs, row)


def _as_objects(values: Any, name: str) -> Any:
    if isinstance(values, np.ndarray) and values.dtype == object:
        return values
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of GaussPdf, got {values!r}")
    return np.fromiter(values, dtype=object)


def _stacked(gausses: Any, size: Any, name: str) -> tuple[Array, Array]:
    arrays.check_shape(gausses, ("N",), name)
    arrays.as_count(len(gausses), 1, f"the length of {name}")
    means, covs = [], []
    for i, gauss in enumerate(gausses):
        if not isinstance(gauss, GaussPdf):
            raise TypeError(f"{name}[{i}] must be a GaussPdf, got {gauss!r}")
        means.append(arrays.as_array(gauss.mean(), (size,), f"the mean of {name}[{i}]"))
        size = len(means[0])
        covs.append(arrays.as_array(gauss.covariance(), (size, size), f"{name}[{i}].R"))
    return np.array(means), np.array(covs)


def _mixture_quantile(weights: Array, means: Array, scales: Array, level: float) -> Array:
    """Bisect between the least and the greatest of the components' own quantiles."""
    from scipy.special import ndtr, ndtri

    means, scales, weights = means[weights > 0], scales[weights > 0], weights[weights > 0]
    spread = scales > 0
    own = means + scales * np.where(spread, ndtri(level), 0)
    low, high = own.min(axis=0), own.max(axis=0)
    if level in (0, 1):
        return high if level else low
    for _ in range(60):
        middle = (low + high) / 2
        shares = np.where(
            spread, ndtr((middle - means) / np.where(spread, scales, 1)), middle >= means
        )
        enough = weights @ shares >= level
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high
