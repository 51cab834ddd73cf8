"""A linear filter's arguments for a whole series, put to the sweep kernel."""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes._core.sweeps as sweeps
import pybayes.wrappers._numpy as _numpy
from pybayes._core.arrays import PerStep
from pybayes._core.types import Array, Part, System, Trace
from pybayes.filters.gaussian import IMPOSSIBLE, OVERFLOW, ImpossibleError


def as_parts(
    own: dict[str, Any], given: dict[str, Any], steps: int, conds: Any, k: int
) -> tuple[dict[str, Any], Array]:
    """Return each matrix as a `Part` or None, those `given` in place of `own`, and the controls."""
    if unknown := sorted(set(given) - set(own)):
        raise TypeError(f"unexpected argument {unknown[0]!r}: the matrices are A B C D Q R")
    if not k and conds is not None and ("B" in given or "D" in given):
        k = np.shape(conds)[-1] if np.ndim(conds) > 1 else 1
    j, n = own["C"].shape
    shapes = {"A": (n, n), "B": (n, k), "C": (j, n), "D": (j, k), "Q": (n, n), "R": (j, j)}
    parts = {name: None if M is None else Part(M[None, None]) for name, M in own.items()}
    parts.update({name: _as_part(M, steps, shapes[name], name) for name, M in given.items()})
    return parts, arrays.as_conditions(conds, steps, k, "conds")


def as_system(parts: dict[str, Any], controls: Array) -> System:
    """Join the results of `as_parts`."""
    b, d = _offsets(parts["B"], controls), _offsets(parts["D"], controls)
    return System(parts["A"], parts["Q"], parts["C"], parts["R"], b, d)


def as_one_matrix(value: Any, shape: arrays.Shape, name: str) -> Array:
    """Convert to an array of `shape`, in any layout."""
    array = arrays.as_floats(value, name)
    try:
        arrays.check_shape(array, shape, name)
    except ValueError as error:
        cure = f"; if its first axis is time, give PerStep({name})" if array.ndim == 3 else ""
        raise ValueError(f"{error}{cure}") from None
    return array


def as_stack(array: Array, count: int | str, shape: tuple[int, int], name: str) -> Array:
    """Check `count` matrices of `shape`; numbers will do for 1 x 1 ones."""
    if shape == (1, 1) and array.ndim == 1:
        array = array[:, np.newaxis, np.newaxis]
    return arrays.as_array(array, (count, *shape), name)


def _as_part(value: Any, steps: int, shape: tuple[int, int], name: str) -> Part:
    index = None
    if not isinstance(value, PerStep):
        values = arrays.as_array(as_one_matrix(value, shape, name), shape, name)
    elif value.index is None:
        values = as_stack(value.array, steps, shape, name)
    else:
        values = as_stack(value.array, "K", shape, name)
        index = arrays.as_index(value.index, len(values), f"the index of {name}")
        arrays.check_shape(index, (steps,), f"the index of {name}")
    if name in "QR":
        arrays.check_covariance(values, name)
    return Part(values[None, None] if values.ndim == 2 else values[None], index)


def _offsets(matrix: Part | None, controls: Array) -> Part | None:
    if matrix is None:
        return None
    values = matrix.values[0] if matrix.index is None else matrix.values[0, matrix.index]
    if len(values) == 1:
        return Part((controls @ values[0].T)[None])
    return Part(np.ascontiguousarray((values @ controls[:, :, None])[None, :, :, 0]))


def sweep_series(
    system: System, series: Array, mean: Array, cov: Array, smooth: bool, kernel: sweeps.Kernel
) -> Trace:
    """Filter or smooth one series as a `Filter` does, and raise if a step fails."""
    trace = sweeps.sweep(
        system,
        series[None, None],
        mean[None, None],
        cov[None],
        predict_first=True,
        keep=("means", "covs", "log_likelihoods", "last_observation"),
        smooth=smooth,
        kernel=kernel,
    )
    if len(series):
        _check_sweep(trace)
    return trace


def _check_sweep(trace: Trace) -> None:
    finite = _numpy.all_finite(trace.mean) and _numpy.all_finite(trace.cov)
    if finite and trace.log_likelihood[0, 0] > -np.inf:
        return
    scores = trace.log_likelihoods[0, 0]
    if finite:
        raise ImpossibleError(IMPOSSIBLE.format(f"ys[{np.argmin(scores > -np.inf)}]"))
    step = np.append(np.flatnonzero(~np.isfinite(scores)), len(scores) - 1)[0]
    raise FloatingPointError(OVERFLOW.format(f" by step {step}"))
