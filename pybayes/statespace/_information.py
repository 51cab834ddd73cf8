"""Entropy and cross entropy of whole series, in time linear in their length.

Arguments are in the kernels' form, and starts are not diffuse.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import pybayes._core.sweeps as sweeps
import pybayes.statespace._parts as parts
from pybayes._core.sweeps import Kernel
from pybayes._core.types import Array, Part, System
from pybayes.statespace._likelihood import Pass
from pybayes.statespace._start import Start

_BLOCK = 1 << 18  # how many numbers one part may take for a stretch of steps


def _without_gaps(system: System, start: Start, groups: int, steps: int, kernel: Kernel) -> Pass:
    """A pass for the covariances, which do not depend on the data."""
    zeros = np.broadcast_to(0.0, (groups, 1, steps, system.C.values.shape[2]))
    return Pass(system, zeros, start, None, kernel)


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
    offsets = parts.or_zeros(system.b, n), parts.or_zeros(system.d, j)
    matrices = [parts.every_step(part, 2) for part in system[:4]]
    return matrices + [parts.every_step(part, 1)[..., None] for part in offsets]


def _error_system(p: System, q: System, gains: Array, J: Array) -> System:
    """How q's filter fares on p's series: its output is that filter's innovation.

    The state is p's state x, then J x less q's predicted mean. That difference stays small when
    the models are alike, where x and the mean themselves would grow and cancel.
    """
    Ap, Qp, Cp, Rp, bp, dp = _expanded(p)
    Aq, _, Cq, _, bq, dq = _expanded(q)
    n = Ap.shape[-1]
    G, mismatch = Aq @ gains, Cp - Cq @ J
    A = parts.block_diagonal([Ap, Aq - G @ Cq])
    A[..., n:, :n] = J @ Ap - Aq @ J - G @ mismatch
    spread = np.vstack([np.eye(n), J])
    Q = spread @ Qp @ spread.T + parts.block_diagonal([np.zeros((n, n)), G @ Rp @ G.swapaxes(2, 3)])
    b = parts.side_by_side([bp[..., 0], (J @ bp - bq - G @ (dp - dq))[..., 0]])
    d = (dp - dq)[..., 0] + np.zeros((1, 1, 1))
    C = parts.side_by_side([mismatch, Cq])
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
    mean[:, 0] = parts.side_by_side([p_start.mean, p_start.mean @ J.T - q_start.mean])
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
        gains = covs @ parts.every_step(stretch.C, 2).swapaxes(2, 3) @ precisions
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
