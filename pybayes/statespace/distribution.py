"""Draws, entropy and cross entropy of whole series, in time linear in their length.

Arguments are in the kernels' form, and starts are not diffuse.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator

import pybayes._core.sweeps as sweeps
import pybayes.statespace.systems as systems
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._propagate as _propagate
import pybayes.wrappers._random as _random
from pybayes._core.sweeps import Kernel
from pybayes._core.types import Array, Part, System
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.systems import Start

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
        each = systems.every_step(Part(matrices, index), 2)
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
        noise += systems.every_step(mean, 1)[:, None]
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


_BLOCK = 1 << 18  # how many numbers one part may take for a stretch of steps


def _without_gaps(
    system: System, start: Start, groups: int, steps: int, kernel: Kernel
) -> ForwardFilter:
    """A pass for the covariances, which do not depend on the data."""
    zeros = np.broadcast_to(0.0, (groups, 1, steps, system.C.values.shape[2]))
    return ForwardFilter(system, zeros, start, None, kernel)


def entropy(system: System, start: Start, groups: int, steps: int, kernel: Kernel) -> Array:
    """The sum of the innovations' entropies, (G,): -inf if one has no variance."""
    log_norm = _without_gaps(system, start, groups, steps, kernel).finish().log_norm
    # Doubling every scale costs log 2 for each output that has a variance, which counts them.
    Q, R = system.Q, system.R
    wider = system._replace(Q=Part(4 * Q.values, Q.index), R=Part(4 * R.values, R.index))
    doubled = _without_gaps(wider, Start(start.mean, 4 * start.cov), groups, steps, kernel).finish()
    outputs = steps * R.values.shape[2]
    degenerate = (log_norm - doubled.log_norm) / math.log(2) < outputs - 0.5
    return np.where(degenerate, -np.inf, 0.5 * outputs - log_norm)


def _expanded(system: System) -> list[Array]:
    """Each part as (G or 1, T or 1, ...), with offsets as columns."""
    j, n = system.C.values.shape[2:]
    offsets = systems.or_zeros(system.b, n), systems.or_zeros(system.d, j)
    matrices = [systems.every_step(part, 2) for part in system[:4]]
    return matrices + [systems.every_step(part, 1)[..., None] for part in offsets]


def _error_system(p: System, q: System, gains: Array, J: Array) -> System:
    """How q's filter fares on p's series: its output is that filter's innovation.

    The state is p's state x, then J x less q's predicted mean. That difference stays small when
    the models are alike, where x and the mean themselves would grow and cancel.
    """
    Ap, Qp, Cp, Rp, bp, dp = _expanded(p)
    Aq, _, Cq, _, bq, dq = _expanded(q)
    n = Ap.shape[-1]
    G, mismatch = Aq @ gains, Cp - Cq @ J
    A = systems.block_diagonal([Ap, Aq - G @ Cq])
    A[..., n:, :n] = J @ Ap - Aq @ J - G @ mismatch
    spread = np.vstack([np.eye(n), J])
    Q = spread @ Qp @ spread.T + systems.block_diagonal(
        [np.zeros((n, n)), G @ Rp @ G.swapaxes(2, 3)]
    )
    b = systems.side_by_side([bp[..., 0], (J @ bp - bq - G @ (dp - dq))[..., 0]])
    d = (dp - dq)[..., 0] + np.zeros((1, 1, 1))
    C = systems.side_by_side([mismatch, Cq])
    return System._make([Part(np.ascontiguousarray(values)) for values in (A, Q, C, Rp, b, d)])


def cross_entropy(
    p: System, p_start: Start, q: System, q_start: Start, groups: int, steps: int, kernel: Kernel
) -> Array:
    """E[-log q(x)] for series x from p, (G,); q must have a density.

    q's filter is linear in the data, so its innovations under p come from one larger model.
    """
    j, n = p.C.values.shape[2:]
    m = q.C.values.shape[3]
    J = np.eye(n) if m == n else np.zeros((m, n))
    spread = np.vstack([np.eye(n), J])
    mean = np.zeros((groups, 1, n + m))
    mean[:, 0] = systems.side_by_side([p_start.mean, p_start.mean @ J.T - q_start.mean])
    cov = spread @ p_start.cov @ spread.T + np.zeros((groups, 1, 1))

    scorer = _without_gaps(q, q_start, groups, steps, kernel)
    total = np.zeros(groups)
    length = max(_BLOCK // (groups * (n + m + j) ** 2), 1)
    for start in range(0, steps, length):
        stop, first = min(start + length, steps), scorer.cov
        trace = scorer.sweep(stop - start, ("predicted_covs", "observation_covs"))
        covs = np.concatenate([first[:, None], trace.predicted_covs[:, :-1]], axis=1)
        precisions: Any = np.linalg.inv(trace.observation_covs)
        stretch = q.between(start, stop)
        gains = covs @ systems.every_step(stretch.C, 2).swapaxes(2, 3) @ precisions
        errors = sweeps.sweep(
            _error_system(p.between(start, stop), stretch, gains, J),
            np.full((groups, 1, stop - start, j), np.nan),
            mean,
            cov,
            predict_first=False,
            keep=("observation_means", "observation_covs"),
        )
        mean, cov, bias = errors.mean, errors.cov, errors.observation_means[:, 0]
        squares = errors.observation_covs + bias[..., :, None] * bias[..., None, :]
        total += 0.5 * (precisions * squares).sum((1, 2, 3)) - trace.log_norm
    return total
