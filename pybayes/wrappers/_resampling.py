"""Weighted clouds: normalising weights, moments, and resampling.

Weights are finite, not negative and have a positive sum, which need not be 1. Resampling lays them
end to end and picks the particle under each of N sorted points; the schemes differ in the points.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
_SYSTEMATIC, _STRATIFIED, _RESIDUAL, _MULTINOMIAL = range(4)

# An expected count this close below a whole number is that number, spoilt by rounding.
_WHOLE = 1 + 2.0**-40


class Buffers:
    """Memory that the arrays made between `enter` and `leave` reuse, one after the other.

    Only C can give NumPy an allocator, so in this twin they are made as any others.
    """

    def enter(self) -> Any:
        """Returns what `leave` needs."""

    def leave(self, outer: Any) -> None:
        """Go back to the allocator that `enter` replaced."""


def weigh(logs: Array, log_priors: Array | None, weights: Array) -> tuple[float, float]:
    """Add `log_priors` to `logs`, and set `weights` (may be `logs`) to exp(logs), summing to 1.

    Returns the log evidence and the effective sample size. The former is log(sum(exp(logs))), less
    log N without priors. It is -inf if every term is, and NaN if any is NaN or +inf; the other
    results then mean nothing.
    """
    if log_priors is not None:
        with np.errstate(invalid="ignore", over="ignore"):
            logs += log_priors
    top = float(logs.max())
    if not math.isfinite(top):
        return (top if top < 0 else math.nan), 0.0
    with np.errstate(under="ignore", over="ignore"):
        np.exp(np.subtract(logs, top, out=weights), out=weights)
        total = float(weights.sum())
        weights *= 1 / total
        effective = 1 / float(np.einsum("i,i", weights, weights))
    return top + math.log(total / len(logs) if log_priors is None else total), effective


def moments(weights: Array, points: Array, means: Array, covs: Array, row: int) -> None:
    """Write the mean and covariance of `points` (N, d) to ``means[row]`` and ``covs[row]``."""
    with np.errstate(all="ignore"):
        total = weights.sum()
        means[row] = weights @ points / total
        deviations = np.subtract(points.T, means[row, :, None], order="C")
        cov = (deviations * weights) @ deviations.T
        covs[row] = (cov + cov.T) / (2 * total)


def add_average(weights: Array, stack: Array, covs: Array, row: int) -> None:
    """Add the weighted sum of symmetric matrices (N, n, n) to the top left of ``covs[row]``."""
    n = stack.shape[1]
    total = (weights @ stack.reshape(len(stack), n * n)).reshape(n, n)
    covs[row, :n, :n] += (total + total.T) / 2


def ancestors(weights: Array, scheme: int, rng: Generator) -> Any:
    """Draw the sorted indices, (N,), of the particles that survive ``SCHEMES[scheme]``."""
    count = 1 if scheme == _SYSTEMATIC else len(weights) + 1
    return ancestors_from(weights, scheme, np.maximum(rng.random(count), 2.0**-54))


def ancestors_from(weights: Array, scheme: int, uniforms: Array) -> Any:
    """`ancestors` for given numbers in (0, 1): one if systematic, otherwise N + 1."""
    count = len(weights)
    if scheme == _MULTINOMIAL:
        ends = _independent_ends(weights, uniforms)
    elif scheme == _RESIDUAL:
        expected = weights * (count / weights.sum())
        whole = np.floor(expected * _WHOLE)
        ends = whole.cumsum().astype(np.intp)
        if left := count - ends[-1]:
            ends += _independent_ends(np.maximum(expected - whole, 0), uniforms[: left + 1])
    else:
        ends = _spaced_ends(weights, uniforms)
    # Particle i fills the places up to ends[i], so place k goes to the number of ends <= k.
    return np.bincount(ends, minlength=count)[:count].cumsum()


def _spaced_ends(weights: Array, uniforms: Array) -> Any:
    """How many of the points (k + u[k]) / N lie below each partial sum of the weights."""
    count = len(weights)
    edges = weights.cumsum()
    last = edges.searchsorted(edges[-1])
    edges *= count / edges[-1]
    if len(uniforms) == 1:
        edges += min(1 - uniforms[0], 1 - 2.0**-53)  # a tiny u must not round to 0
        ends = edges.astype(np.intp)
    else:
        ends = edges.astype(np.intp)
        ends += uniforms[ends] <= edges - ends
    ends[last:] = count  # whichever way the sum was rounded
    return ends


def _independent_ends(weights: Array, uniforms: Array) -> Any:
    """The same for independent points, which sums of exponential gaps give already sorted."""
    points, edges = np.cumsum(-np.log(uniforms)), weights.cumsum()
    last = edges.searchsorted(edges[-1])
    ends = points[:-1].searchsorted(edges * (points[-1] / edges[-1]))
    ends[last:] = len(points) - 1
    return ends


def take_rows(array: Array, index: Any) -> Array:
    """A copy of the rows `index` of a contiguous array of two or three axes."""
    return array.take(index, axis=0)


def join(points: Array, extra: Array) -> Array:
    """`points` (N, d) with more columns: `extra` (N, k), or (k,) for every row alike."""
    joined = np.empty((len(points), points.shape[1] + extra.shape[-1]))
    joined[:, : points.shape[1]] = points
    joined[:, points.shape[1] :] = extra
    return joined
