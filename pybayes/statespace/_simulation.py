"""Drawing states and observations, in the kernels' shapes."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

import pybayes.statespace._parts as parts
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._propagate as _propagate
import pybayes.wrappers._random as _random
from pybayes._core.types import Array, Part, System

_FEW_VALUES = 32  # up to this many, each value of an indexed part gets one large product


def _times(rows: Array, matrices: Array, index: object) -> Array:
    """rows[g, s, t] @ (the matrix of group g at step t)."""
    groups, series, steps, size = rows.shape
    count, width = matrices.shape[1], matrices.shape[3]
    if count == 1:
        flat = rows.reshape(groups, series * steps, size)
        product = flat * matrices[:, 0] if size == 1 else flat @ matrices[:, 0]
        return product.reshape(groups, series, steps, width)
    if index is None or count > _FEW_VALUES:
        each = parts.every_step(Part(matrices, index), 2)
        return np.ascontiguousarray((rows.swapaxes(1, 2) @ each).swapaxes(1, 2))
    product = np.empty((groups, series, steps, width))
    for value in range(count):
        chosen = np.flatnonzero(index == value)
        product[:, :, chosen] = _times(rows[:, :, chosen], matrices[:, value, None], None)
    return product


def _noise(rng: Generator, mean: Part | None, cov: Part, shape: tuple[int, int, int]) -> Array:
    roots = _linalg.cholesky(cov.values)
    roots = roots[:, :, roots.any((0, 1, 3))]  # a row of zeros needs no random number
    draws = _random.normals(rng, shape[0] * shape[1] * shape[2], roots.shape[2])
    noise = _times(draws.reshape(*shape, roots.shape[2]), roots, cov.index)
    if mean is not None:
        noise += parts.every_step(mean, 1)[:, None]
    return noise


def simulate(
    rng: Generator, system: System, mean: Array, cov: Array, shape: tuple[int, int, int]
) -> tuple[Array, Array]:
    """Draw states (G, S, T, n) and observations (G, S, T, j), where `shape` is (G, S, T).

    The first state has the `mean` (G or 1, S or 1, n) and the covariance `cov` (G or 1, n, n).
    """
    A, Q, C, R, b, d = system
    states = np.roll(_noise(rng, b, Q, shape), 1, axis=2)  # the noise of step t enters state t + 1
    states[:, :, 0] = _noise(rng, None, Part(cov[:, None]), (shape[0], shape[1], 1))[:, :, 0] + mean
    _propagate.propagate(A, states)
    with np.errstate(all="ignore"):
        outputs = _times(states, C.values.swapaxes(2, 3), C.index)
        outputs += _noise(rng, d, R, shape)
    return states, outputs
