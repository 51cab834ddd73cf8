"""Arithmetic on angles, and fitting one Gaussian to a mixture.

`angles` is an intp array of the coordinates that are in radians, whose differences go the short way
round. Results are new arrays.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pybayes._core.types import Array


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
