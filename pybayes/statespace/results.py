"""What a state space model's methods return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.types import Array


def half_width(level: float) -> float:
    """The standard deviations from the middle of a central interval to its ends."""
    from scipy.special import ndtri

    if not 0 < (probability := arrays.as_number(level, "level")) < 1:
        raise ValueError(f"level must lie between 0 and 1, got {level}")
    return float(-ndtri(0.5 * (1 - probability)))


class FilterResults(NamedTuple):
    """The moments of each step t of a filter, with states z and observations x."""

    log_likelihoods: Array
    """(..., T): log p(x[t] | x[:t]), and 0 at a missing step."""
    filtered_means: Array
    """(..., T, n): of z[t] given x[:t + 1]."""
    filtered_covs: Array
    """(..., T, n, n)."""
    predicted_means: Array
    """(..., T, n): of z[t + 1] given x[:t + 1]."""
    predicted_covs: Array
    """(..., T, n, n)."""
    observation_means: Array
    """(..., T, j): of x[t] given x[:t]."""
    observation_covs: Array
    """(..., T, j, j)."""


class ForecastResults(NamedTuple):
    """The distribution of each observation after the data, with its noise."""

    mean: Array
    """(..., num_steps, j)."""
    covariance: Array
    """(..., num_steps, j, j), with the leading axes of a filter's covariances."""

    @property
    def variance(self) -> Array:
        """The variances, in the shape of `mean`."""
        return np.broadcast_to(self.covariance.diagonal(0, -2, -1), self.mean.shape).copy()

    @property
    def stddev(self) -> Array:
        """The standard deviations, in the shape of `mean`."""
        return np.sqrt(self.variance)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the ends of the central interval that holds each value with this probability."""
        half = half_width(level) * self.stddev
        return self.mean - half, self.mean + half


Forecast = ForecastResults  # the name that programs and pickles of 1.0.0 use
