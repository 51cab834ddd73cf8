"""Kalman sweeps over batches: results allocated, groups spread over the cores.

`types.py` defines groups, columns and the shapes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

import pybayes._core.threads as threads
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array, System, Trace

Kernel = Callable[[System, Array, Array, Array, Trace, bool, bool], None]

# Multiplications that are worth a task of their own: about 0.1 ms, the cost of waking a thread.
_TASK_WORK = 500_000
_MANY_TASKS = 100
_PER_GROUP = ("cov", "log_norm", "covs", "predicted_covs", "observation_covs")


def sweep(
    system: System,
    ys: Array,
    mean: Array,
    cov: Array,
    *,
    predict_first: bool,
    keep: Collection[str] = (),
    smooth: bool = False,
    kernel: Kernel = _kalman.sweep,
) -> Trace:
    """Filter or smooth a batch of series.

    Parameters
    ----------
    system : System
    ys : ndarray, (G, S, T, j)
        NaN where missing; the series of a group must have the same gaps.
    mean : ndarray, (G, M, n)
    cov : ndarray, (G, n, n)
        The prior. Nothing passed in is written to.
    predict_first : bool
        If true, step t is transition t and then observation t, as in a `Filter`. If false it is
        observation t and then transition t, as in a state space model.
    keep : collection of str
        The per-step fields of `Trace` to fill. "last_observation" stands for the two observation
        fields, for the last step alone.
    smooth : bool
        Fill `means` and `covs`, given the whole series.
    kernel : callable
        What does the work, with the signature of `_kalman.sweep`.
    """
    groups, series, steps, j = ys.shape
    columns, n = mean.shape[1:]
    last = "last_observation" in keep
    reported = 1 if last else steps
    out = Trace(
        np.empty(mean.shape),
        np.empty(cov.shape),
        np.empty((groups, series)),
        np.empty(groups),
        _room("log_likelihoods" in keep, (groups, series, steps)),
        _room(smooth or "means" in keep, (groups, columns, steps, n)),
        _room(smooth or "covs" in keep, (groups, steps, n, n)),
        _room("predicted_means" in keep, (groups, columns, steps, n)),
        _room("predicted_covs" in keep, (groups, steps, n, n)),
        _room(last or "observation_means" in keep, (groups, columns, reported, j)),
        _room(last or "observation_covs" in keep, (groups, reported, j, j)),
        _room("innovations" in keep, (groups, columns, steps, j)),
    )
    if groups == 0:
        return out

    work = groups * steps * (50 + n * (n + j) * (n + columns))
    # The NumPy twin is vectorised over the batch and holds the GIL, so it takes the batch whole.
    tasks = work // _TASK_WORK if work > _TASK_WORK and _numpy.vector_path() else 0
    if tasks > 1 and groups > 1:
        # Spare pieces even out the load, but each costs a wait for the GIL.
        count = threads.thread_count() * min(1 + tasks // _MANY_TASKS, 4)
        pieces = _split_groups(system, ys, mean, cov, out, min(tasks, groups, count))
    elif tasks > 1 and columns == series >= 16 * n + 64:
        pieces = _split_series(
            system, ys, mean, cov, out, min(threads.thread_count(), series // 32)
        )
    else:
        kernel(system, ys, mean, cov, out, predict_first, smooth)
        return out
    threads.for_each(lambda task: kernel(*pieces[task], predict_first, smooth), len(pieces))
    return out


Piece = tuple[System, Array, Array, Array, Trace]


def _room(wanted: bool, shape: tuple[int, ...]) -> Any:
    return np.empty(shape) if wanted else None


def _slices(length: int, count: int) -> list[slice]:
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def _split_groups(
    system: System, ys: Array, mean: Array, cov: Array, out: Trace, count: int
) -> list[Piece]:
    pieces = []
    for some in _slices(len(ys), count):
        results = Trace._make([None if field is None else field[some] for field in out])
        pieces.append((system.of_groups(some), ys[some], mean[some], cov[some], results))
    return pieces


def _split_series(
    system: System, ys: Array, mean: Array, cov: Array, out: Trace, count: int
) -> list[Piece]:
    """Share one group's series out. Each thread repeats the covariances rather than wait."""
    pieces = []
    for some in _slices(ys.shape[1], count):
        fields: list[Any] = []
        for name, field in zip(out._fields, out, strict=True):
            if field is None:
                fields.append(None)
            elif name in _PER_GROUP:
                fields.append(np.empty_like(field) if some.start else field)
            else:
                fields.append(field[:, some])
        pieces.append((system, ys[:, some], mean[:, some], cov, Trace._make(fields)))
    return pieces
