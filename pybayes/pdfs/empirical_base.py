"""What densities made of weighted particles have in common."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

import pybayes._core.arrays as arrays
import pybayes._core.streams as streams
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._native as _native
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._random as _random
import pybayes.wrappers._resampling as _resampling
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.pdfs.base import BatchedPdf


def scheme_number(resampling: Any) -> int:
    """Return the kernels' number for the name of a resampling scheme."""
    if not isinstance(resampling, str) or resampling not in _resampling.SCHEMES:
        choices = ", ".join(map(repr, _resampling.SCHEMES))
        raise ValueError(f"resampling must be one of {choices}; got {resampling!r}")
    return _resampling.SCHEMES.index(resampling)


def _normalised(weights: Array, error: type[Exception]) -> Array:
    unfit = ~((weights >= 0) & (weights < np.inf))
    if unfit.any():
        at = unfit.argmax()
        raise error(f"weights must be finite and not negative, got {weights[at]} at [{at}]")
    if not weights.any():
        raise error("weights must not all be zero")
    scaled = weights / weights.max()  # their sum might overflow
    return scaled / scaled.sum()


class AbstractEmpPdf(BatchedPdf):
    """Base of the densities that are weighted sums over particles.

    Attributes
    ----------
    weights : ndarray, (N,)
        Not negative, and summing to 1. They may be replaced or edited in place; weights with
        another sum count in proportion.
    """

    # A filter sets new weights at every step and few are ever looked at, so the user's array
    # `_shown` is made on demand. `_accepted` is its copy, to notice edits by. Computations read
    # `_weights`, and `_log_weights` where those would underflow; None in either means equal.
    __slots__ = ("_accepted", "_log_weights", "_shown", "_weights")

    @property
    def weights(self) -> Array:
        if self._shown is None:
            self._accepted: Any = self._current_weights()
            self._shown: Any = self._accepted.copy()
        return self._shown

    @weights.setter
    def weights(self, value: ArrayLike) -> None:
        weights = arrays.as_floats(value, "weights")
        arrays.check_shape(weights, ("N",), "weights")
        self._set_weights(None, None)
        self._shown = weights

    def normalise_weights(self) -> None:
        """Scale the weights to sum to 1.

        Raises
        ------
        AttributeError
            If one is negative or not finite, or if all are zero.
        """
        self._write_weights(_normalised(self.weights, AttributeError))

    def effective_sample_size(self) -> float:
        """Return 1 / sum(weights ** 2): N for equal weights, 1 if one particle has them all."""
        self._refresh()
        if self._log_weights is None:
            return float(self._count())
        return 1 / float(np.dot(self._weights, self._weights))

    def get_resample_indices(
        self, resampling: str = "systematic", rng: Any = None
    ) -> NDArray[np.intp]:
        """Draw which particle should take each place, shape (N,), changing nothing.

        Parameters
        ----------
        resampling : {"systematic", "stratified", "residual", "multinomial"}
            In each, a particle's expected number of places is N times its weight.
        rng : seed or Generator, optional
        """
        scheme, generator = scheme_number(resampling), arrays.as_generator(rng)
        self._refresh()
        return _resampling.ancestors(self._current_weights(), scheme, generator)

    def _count(self) -> int:
        if self._shown is None:
            raise AttributeError(f"{type(self).__name__} has no weights: they must be assigned")
        return len(self._shown)

    def _refresh(self) -> None:
        """Take in and check whatever the user has changed; the private methods rely on it."""
        shown = self._shown
        if shown is not None and (self._accepted is None or not _numpy.same(shown, self._accepted)):
            arrays.check_shape(shown, ("N",), "weights")
            weights = _normalised(shown, ValueError)
            equal = weights.min() == weights.max()
            self._set_weights(weights, None if equal else _densities.log(weights))
            self._shown, self._accepted = shown, shown.copy()

    def _current_weights(self) -> Array:
        """The normalised weights, which must not be written to."""
        if self._weights is None:
            equal = _numpy.new_vector(self._count())
            equal.fill(1 / len(equal))
            return equal
        return self._weights

    def _set_weights(self, weights: Any, log_weights: Any) -> None:
        self._weights, self._log_weights = weights, log_weights
        self._shown = self._accepted = None

    def _write_weights(self, weights: Array) -> None:
        shown = self.weights
        if shown.flags.writeable:
            shown[:] = weights
        else:
            self.weights = weights

    def _survivors(self, scheme: int, rng: Generator) -> Any:
        """`get_resample_indices`, or the checked result of its override."""
        if not overrides(self, AbstractEmpPdf, ("get_resample_indices",)):
            return _resampling.ancestors(self._current_weights(), scheme, rng)
        pdf: Any = self
        name, count = self._result_of("get_resample_indices"), self._count()
        with streams.global_stream_from(rng):
            index = arrays.as_index(pdf.get_resample_indices(), count, name)
        arrays.check_shape(index, (count,), name)
        return index

    def __getstate__(self) -> dict[str, Any]:
        weights = self.weights
        edited = self._accepted is None or not _numpy.same(weights, self._accepted)
        normalised = None if edited else (self._weights, self._log_weights)
        return {**super().__getstate__(), "weights": weights, "normalised": normalised}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.weights = shown = state["weights"]
        if state["normalised"] is not None:
            self._weights, self._log_weights = state["normalised"]
            self._accepted = shown.copy()


class CloudPdf(AbstractEmpPdf):
    """Weights with their particles: the posterior of either particle filter."""

    # `_particles` is what the user sees, and `_points` the same as kernels need it. The former is
    # None after a filter's step, whose record may hold `_points` too: the user then gets a copy.
    __slots__ = ("_angles", "_particles", "_points")

    @property
    def particles(self) -> Array:
        if self._particles is None and self._points is not None:
            self._points: Array = self._points.copy()
            self._particles: Any = self._points
        return self._particles

    @particles.setter
    def particles(self, value: ArrayLike) -> None:
        particles = arrays.as_floats(value, "particles")
        known = getattr(self, "particles", None) is not None
        width = self._points.shape[1] if known else "m"
        self._points = _as_points(particles, width, "particles")
        self._particles = particles

    @property
    def angles(self) -> tuple[int, ...]:
        """The columns of `particles` that are angles in radians; it may be assigned.

        Moments and quantiles take each angle within half a turn of the cloud's circular mean.
        """
        return tuple(self._angles)

    @angles.setter
    def angles(self, value: Iterable[int]) -> None:
        self._angles: list[int] = arrays.as_angles(value, self._points.shape[1], "angles").tolist()

    def mean(self, cond: ArrayLike | None = None) -> Array:
        """Return the mean of the weighted cloud, shape (dim,)."""
        return self._moments()[0]

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._moments()[1].diagonal().copy()

    def covariance(self) -> Array:
        """Return the covariance of the weighted cloud, shape (dim, dim)."""
        return self._moments()[1]

    def resample(self, resampling: str = "systematic", rng: Any = None) -> None:
        """Replace light particles by copies of heavy ones, in place, and make the weights equal.

        The arguments are those of `get_resample_indices`.
        """
        scheme, generator = scheme_number(resampling), arrays.as_generator(rng)
        self._refresh()
        self._select_in_place(self._survivors(scheme, generator))

    def _set_cloud(self, particles: ArrayLike, name: str) -> None:
        array = arrays.as_floats(particles, name)
        self._points, self._particles = _as_points(array, "m", name), array
        self._angles = []
        self._set_weights(None, None)

    def _count(self) -> int:
        return len(self._points)

    def _refresh(self) -> None:
        if self._particles is None and self._shown is None and self._points is not None:
            return
        width = self._points.shape[1]
        if self._particles is not None and (
            self._particles is not self._points or not _densities.is_rows(self._points, width)
        ):
            self._points = _as_points(self._particles, width, "particles")
        AbstractEmpPdf._refresh(self)
        if self._weights is not None:
            arrays.check_shape(self._weights, (len(self._points),), "weights")
        elif self._shown is not None:
            arrays.check_shape(self._shown, (len(self._points),), "weights")

    def _moments(self) -> tuple[Array, Array]:
        self._refresh()
        size = self.shape()
        means, covs = _native.new_stack(1, (size,)), _native.new_stack(1, (size, size))
        buffers = _resampling.Buffers()  # freeing a large array would change how malloc behaves
        outer = buffers.enter()
        try:
            self._write_moments(self._current_weights(), means, covs, 0)
        finally:
            buffers.leave(outer)
        return means[0], covs[0]

    def _write_moments(self, weights: Array, means: Array, covs: Array, row: int) -> None:
        points = unwrapped(self._points, weights, self._angles)
        _resampling.moments(weights, points, means, covs, row)

    def _pick(self, count: int, rng: Generator) -> Any:
        """Independent indices of particles."""
        self._refresh()
        if self._log_weights is None:
            return rng.integers(len(self._points), size=count, dtype=np.intp)
        edges = self._weights.cumsum()
        return (edges / edges[-1]).searchsorted(rng.random(count), "right")

    def _select(self, index: Any) -> None:
        """Keep the particles `index`, equally weighted, in new arrays."""
        self._particles, self._points = None, _resampling.take_rows(self._points, index)
        self._set_weights(None, None)

    def _select_in_place(self, index: Any) -> None:
        particles, shown = self._particles, self._shown
        self._select(index)
        if particles is not None and particles.flags.writeable:
            particles[:] = self._points
            self._particles = particles
        if shown is not None and shown.flags.writeable:
            shown[:] = 1 / len(shown)
            self._shown = shown

    def _save(self) -> tuple[Any, ...]:
        """All that a filter's step replaces, for `_restore`."""
        weights, logs = self._weights, self._log_weights
        return weights, logs, self._shown, self._accepted, self._particles, self._points

    def _restore(self, saved: tuple[Any, ...]) -> None:
        self._weights, self._log_weights, self._shown, self._accepted = saved[:4]
        self._particles, self._points = saved[4:]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._count()} particles of dimension {self.shape()})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "particles": self.particles, "angles": self._angles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_cloud(state["particles"], "particles")
        self._angles = state.get("angles", [])
        super().__setstate__(state)


def _as_points(particles: Array, width: int | str, name: str) -> Array:
    points = arrays.as_array(particles, ("N", width), name)
    if points.size == 0:
        raise ValueError(f"{name} must not be empty, got shape {points.shape}")
    return points


def unwrapped(points: Array, weights: Array, angles: list[int]) -> Array:
    """`points` with whole turns added to the columns `angles`, to gather them round their mean.

    Of the circular mean's values, that nearest the plain mean is taken, so a tight cloud stays put.
    """
    result = points
    for column in angles:
        values = points[:, column]
        if values.max() - values.min() <= math.pi:
            continue
        plain = weights @ values / weights.sum()
        turns = (values - plain) / math.tau
        # This only places the cut, and sines are many times faster in single precision.
        offsets = ((turns - np.rint(turns)) * math.tau).astype(np.float32)
        turns -= math.atan2(weights @ np.sin(offsets), weights @ np.cos(offsets)) / math.tau
        if result is points:
            result = points.copy()
        result[:, column] -= math.tau * np.rint(turns)
    return result


def regularized(
    drawn: Array, points: Array, weights: Array, bandwidth: float, rng: Generator
) -> Array:
    """Blur the particles `drawn` from a weighted cloud by a normal kernel of that cloud's shape.

    An affine map then gives them exactly the cloud's mean and covariance. So the kernel does not
    widen the posterior, and the noise of resampling does not add up in those moments.
    """
    mean, cov = _mean_and_cov(weights, points)
    varied = np.flatnonzero(np.sqrt(cov.diagonal()) > 1e-12 * np.abs(mean))  # beyond rounding
    size, result = len(varied), drawn.copy()
    if size:
        root, centres = _linalg.cholesky(cov[varied].take(varied, 1)), drawn.take(varied, 1)
        blurred = _random.linear_gauss(rng, centres, np.eye(size), -mean[varied], bandwidth * root)
        offset, spread = _mean_and_cov(np.ones(len(drawn)), blurred)
        own = _linalg.cholesky(spread)
        shrink = np.linalg.solve(own + np.diag(own.diagonal() == 0), root)
        shift = mean[varied] - offset @ shrink
        result[:, varied] = _densities.affine(blurred, shrink.T.copy(), shift)
    return result


def _mean_and_cov(weights: Array, points: Array) -> tuple[Array, Array]:
    size = points.shape[1]
    means, covs = np.empty((1, size)), np.empty((1, size, size))
    _resampling.moments(weights, points, means, covs, 0)
    return means[0], covs[0]


def as_probabilities(value: ArrayLike) -> Array:
    """Convert to an array of any shape with numbers in [0, 1]."""
    probs = arrays.as_floats(value, "probs")
    if not ((probs >= 0) & (probs <= 1)).all():
        raise ValueError(f"probs must lie in [0, 1], got {probs}")
    return probs


def weighted_quantiles(points: Array, weights: Array, probs: Array) -> Array:
    """The least value of each column with at least `probs` of the weight at or below it."""
    points, weights = points[weights > 0], weights[weights > 0]
    columns = []
    for column in points.T:
        order = column.argsort()
        edges = weights[order].cumsum()
        # The slack keeps a sum that equals a probability but for rounding from falling short.
        columns.append(column[order[edges.searchsorted(probs * edges[-1] * (1 - 1e-12))]])
    return np.stack(columns, axis=-1)
