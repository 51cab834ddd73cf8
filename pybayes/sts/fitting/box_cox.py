"""Box and Cox's transforms: z = (y**power - 1) / power, which is log(y) for a power of 0.

A power of None stands for no transform.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.types import Array

_LARGEST_POWER = 5.0
# The trapezoid rule on a standard normal. Unlike Gauss and Hermite's, it bears the kink at y = 0.
_NODES = np.linspace(-7, 7, 141)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()


def as_power(transform: Any) -> float | None:
    """Check the `transform` argument of a fit."""
    if transform is None:
        return None
    if isinstance(transform, str) and transform == "log":
        return 0.0
    problem = f'transform must be None, "log" or a Box-Cox power from -5 to 5, got {transform!r}'
    if isinstance(transform, (bool, np.bool_)) or callable(transform):
        raise TypeError(problem)
    if isinstance(transform, str) or abs(arrays.as_number(transform, "transform")) > _LARGEST_POWER:
        raise ValueError(problem)
    return float(transform)


def describe(power: float) -> str:
    return f"the Box-Cox transform with power {power:g}" if power else "the logarithm"


def outside(y: Array, power: float) -> Any:
    """True for each value that has no transform."""
    return y < 0 if power > 0 else y <= 0


def forward(y: Array, power: float | None) -> Array:
    """From the data's units to the model's."""
    if power is None:
        return y
    with np.errstate(all="ignore"):
        return np.expm1(power * np.log(y)) / power if power else np.log(y)


def inverse(z: Array, power: float | None) -> Array:
    """Undo `forward`. Beyond its range is 0 for a positive power, and inf for a negative one."""
    if power is None:
        return z
    with np.errstate(all="ignore"):
        return np.exp(np.log1p(np.maximum(power * z, -1)) / power if power else z)


def log_slope(y: Array, power: float | None) -> Array:
    """log dz/dy. At 0 there is none, so that counts as half the least positive value."""
    if power is None:
        return np.zeros(y.shape)
    positive = y[y > 0]
    return (power - 1) * np.log(np.maximum(y, 0.5 * positive.min() if positive.size else 0.5))


def moments(means: Array, variances: Array, power: float | None) -> tuple[Array, Array]:
    """The means and variances of y, for normal z."""
    if power is None:
        return means, variances
    with np.errstate(all="ignore"):
        if not power:
            means = np.exp(means + 0.5 * variances)
            spreads = means * means * np.expm1(variances)
        else:
            values = inverse(means[..., None] + np.sqrt(variances)[..., None] * _NODES, power)
            means = values @ _WEIGHTS
            spreads = np.square(values - means[..., None]) @ _WEIGHTS
    unbounded = np.isinf(variances) | np.isinf(means)
    return means, np.where(unbounded, np.inf, np.where(variances == 0, 0, spreads))
