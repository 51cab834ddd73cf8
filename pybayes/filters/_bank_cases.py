"""The cases that a `KalmanBank` does not put to its kernel as they are. See `wrappers/_bank.py`."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

import pybayes._core.sweeps as sweeps
import pybayes.wrappers._bank as _bank
from pybayes._core.types import Array, Part, System


def distances_with_gaps(means: Array, covs: Array, C: Array, R: Array, ys: Array) -> Array | None:
    """`_bank.distances` where `ys` has NaN: each set of observed outputs is a sensor of its own."""
    patterns, kinds = np.unique(ys == ys, axis=0, return_inverse=True)
    distances = np.zeros((len(means), len(ys)))
    for kind, pattern in enumerate(patterns):
        seen, columns = np.flatnonzero(pattern), np.flatnonzero(kinds == kind)
        if len(seen):
            noise, values = R.take(seen, -1).take(seen, -2), ys.take(columns, 0).take(seen, 1)
            part = _bank.distances(means, covs, C.take(seen, 0), noise, values)
            if part is None:
                return None
            distances[:, columns] = part
    return distances


def predict_exactly(
    means: Array, covs: Array, A: Array, Q: Array, C: Array, R: Array
) -> tuple[Array, Array]:
    """`_bank.predict` for a singular R: the sweep leaves no rounding where there is no variance."""
    system, ys = System(*map(_as_part, (A, Q, C, R))), np.full((len(means), 1, 1, len(C)), np.nan)
    trace = sweeps.sweep(system, ys, means[:, None], covs, predict_first=True)
    return trace.mean[:, 0], trace.cov


def update_exactly(
    means: Array, covs: Array, C: Array, R: Array, ys: Array, rows: NDArray[np.intp]
) -> tuple[Array, Array, Array]:
    """`_bank.update` for outputs without noise, by the sweep: it tells rounding from variance."""
    means, covs, log_likelihoods = means.copy(), covs.copy(), np.empty(len(ys))
    n, waiting = means.shape[1], np.arange(len(ys))
    A, Q, sensor = map(_as_part, (np.eye(n), np.zeros((n, n)), C))
    while len(waiting):
        members, firsts = np.unique(rows[waiting], return_index=True)
        now, waiting = waiting[firsts], np.delete(waiting, firsts)
        system = System(A, Q, sensor, _as_part(R[now] if R.ndim == 3 else R))
        trace = sweeps.sweep(
            system, ys[now, None, None], means[members, None], covs[members], predict_first=True
        )
        means[members], covs[members] = trace.mean[:, 0], trace.cov
        log_likelihoods[now] = trace.log_likelihood[:, 0]
    return means, covs, log_likelihoods


def _as_part(matrices: Array) -> Part:
    return Part(matrices.reshape(-1, 1, *matrices.shape[-2:]))
