"""Fitting a line to a function near a Gaussian, and one Gaussian to a mixture.

`angles` is an intp array of the coordinates that are in radians, whose differences go the short way
round. Results are new arrays.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pybayes._core.types import Array

_EPS = np.finfo(np.float64).eps
# A difference under this share of a function's values is their rounding. Kept, it would pass for
# information in an output that has no noise.
_ROUNDING = 4 * _EPS
# A finite difference spans at most this share of a deviation, but at least this share of the mean.
_LONGEST, _SHORTEST = 1e-2, 1e-10


def _wrap(x: Array, angles: Any) -> Array:
    if len(angles):
        turns = np.floor((x.take(angles, -1) + math.pi) / math.tau)
        if np.count_nonzero(turns):
            x[..., angles] -= math.tau * turns
    return x


def wrapped(x: Array, angles: Any) -> Array:
    """Return x, (n,) or (T, n), with its angles in [-pi, pi)."""
    return _wrap(x.copy(), angles)


def wrapped_sum(x: Array, sign: float, y: Array, angles: Any) -> Array:
    """Return ``wrapped(x + sign * y)``, for two arrays of one shape."""
    return _wrap(x + sign * y, angles)


def all_missing(y: Array) -> bool:
    """Tell whether a vector is NaN throughout."""
    return all(map(math.isnan, y.tolist()))


def difference_steps(mean: Array, cov: Array) -> Array:
    """Return the diagonal matrix of steps for central differences.

    A filter takes its functions to be nearly linear over a standard deviation, so each step is a
    share of that: the share which balances truncation against the rounding of the coordinate that
    lies the most deviations from zero, as any output may be as coarse.
    """
    size, deviation = np.abs(mean), np.sqrt(np.maximum(cov.diagonal(), 0))
    moves = deviation > 0
    coarsest = (size[moves] / deviation[moves]).max(initial=1)
    share = min(np.cbrt(_EPS * coarsest), _LONGEST)
    # A very wide prior says nothing about the function, so its step follows the mean instead.
    limit = np.maximum(share * np.maximum(size, 1), _SHORTEST * size.max())
    steps = np.maximum(np.minimum(share * deviation, limit), _SHORTEST * size) * moves
    return np.diag((size + steps) - size)


def narrowed_spread(root: Array, spread: float, angles: Any) -> float:
    """Return `spread`, or less if points would lie over a quarter turn from the mean."""
    reach = float(np.abs(root[:, angles]).max()) if len(angles) else 0
    return spread if spread * reach <= math.pi / 2 else math.pi / 2 / reach


def points(mean: Array, root: Array, spread: float) -> Array:
    """Return (2 n + 1, n): the mean, then plus and then minus `spread` times each row of `root`."""
    offsets = spread * root
    return np.concatenate([mean[None], mean + offsets, mean - offsets])


def _differences(values: Array, sign: float, angles: Any) -> Array:
    """Half the sum or difference of each pair of opposite values, measured from the first."""
    n = len(values) // 2
    offsets = _wrap(values[1:] - values[0], angles)
    halves = 0.5 * (offsets[:n] + sign * offsets[n:])
    return np.where(np.abs(halves) <= _ROUNDING * np.abs(values).max(0), 0, halves)


@np.errstate(all="ignore")  # overflow shows in the results, as it does in C
def slope(values: Array, root: Array, spread: float, angles: Any) -> Array:
    """Return the (j, n) slope of the line through `values` (2 n + 1, j) at `points`.

    `root` is upper triangular. A coordinate whose row is zero gets no slope.
    """
    flat = root.diagonal() == 0
    rises = _differences(values, -1, angles) / spread
    rises[flat] = 0
    return np.ascontiguousarray(lapack.dtrtrs(root + np.diag(flat), rises)[0].T)


@np.errstate(all="ignore")
def unscented_moments(
    values: Array, spread: float, weight: float, noise: Array, angles: Any
) -> tuple[Array, Array]:
    """Return the unscented mean of `values`, and `noise` plus their scatter about the line.

    `weight` is beta - alpha^2. In this form no large weights cancel, however small alpha is.
    """
    bends = _differences(values, 1, angles) / spread
    shift = bends.sum(0) / spread
    scatter = bends.T @ bends + weight * np.outer(shift, shift)
    return _wrap(values[0] + shift, angles), noise + scatter


def mixing_weights(probs: Array, transition: Array) -> tuple[Array, Array]:
    """Return each mode's next probability, and in row k where mode k will have come from."""
    joint = np.ascontiguousarray(transition.T * probs)
    totals = joint.sum(1)
    unreachable = totals == 0  # such a mode just carries on
    return totals, (joint + np.diag(unreachable)) / (totals + unreachable)[:, None]


@np.errstate(all="ignore")
def reweigh(probs: Array, logs: list[float]) -> tuple[Array, float]:
    """Return probs * exp(logs), normalised, and the log of its sum; `probs` if that is -inf."""
    terms = np.log(probs) + logs
    largest = terms.max()
    if largest == -np.inf:
        return probs.copy(), -np.inf
    weights = np.exp(terms - largest)
    return weights / weights.sum(), float(largest + np.log(weights.sum()))


@np.errstate(all="ignore")
def merge(
    weights: Array, means: list[Array], covs: list[Array], angles: Any
) -> tuple[Array, Array]:
    """Return the mean and covariance of a mixture. Angles are taken about the heaviest part."""
    centre = means[weights.argmax()]
    offsets = _wrap(np.array(means) - centre, angles)
    shift = weights @ offsets
    scaled = (offsets - shift) * np.sqrt(weights)[:, None]
    cov = (weights[:, None, None] * covs).sum(0) + scaled.T @ scaled
    return _wrap(centre + shift, angles), cov
