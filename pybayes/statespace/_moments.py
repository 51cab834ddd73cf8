"""Filtered, smoothed and forecast moments from any start, in the kernels' shapes.

Each function takes a `Pass` that has not yet moved. Where the data leave a diffuse direction
undetermined, a mean is its limit and the variances that depend on it are infinite.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import pybayes.statespace._regression as regression
from pybayes._core.types import Array, System, Trace
from pybayes.statespace._likelihood import Pass
from pybayes.statespace._regression import Estimate, Evidence
from pybayes.statespace._start import Start

# A state's response to its start under this is nothing, so the later steps need no correction.
_FORGOTTEN = 1e-100
_BLOCK = 1 << 18  # how many numbers an intermediate result may take for a stretch of steps

_FIELDS = (
    "log_likelihoods",
    "means",
    "covs",
    "predicted_means",
    "predicted_covs",
    "observation_means",
    "observation_covs",
)


class Smoothed(NamedTuple):
    """The states given the whole series."""

    means: Array
    """(G, S, T, n)."""
    covs: Array
    """(G, T, n, n): the finite part. `_regression.unbounded` adds the rest."""
    unknown: Any
    """(G, T, u, n): the response to directions that the data leave undetermined, or None."""
    log_likelihood: Array
    """(G, S)."""


def smooth(state: Pass) -> Smoothed:
    """Smooth the series and the free columns together, and then combine them."""
    if not state.free:
        trace = state.sweep(state.steps, (), True)
        return Smoothed(trace.means, trace.covs, None, trace.log_likelihood)
    trace = state.sweep(state.steps, ("innovations",), True)
    with np.errstate(all="ignore"):
        estimate = state.solve(regression.absorb(None, trace.innovations, state.series))
        unknown = _combine(estimate, trace.means, trace.covs)
    total = (trace.log_norm - estimate.log_det)[:, None] - 0.5 * estimate.squares
    total[trace.log_likelihood == -np.inf] = -np.inf
    return Smoothed(trace.means[:, : state.series].copy(), trace.covs, unknown, total)


def _combine(estimate: Estimate, columns: Array, covs: Array) -> Any:
    """Put an estimate into smoothed columns (G, S + k, T, n) and covariances, in place.

    Returns the response (G, T, u, n) to undetermined directions, or None. It goes a stretch of
    steps at a time, since each intermediate result is as large as the covariances.
    """
    groups, width, steps, n = columns.shape
    series = estimate.squares.shape[-1]
    length = max(_BLOCK // (groups * max(width, n) * n), 1)
    responses = []
    for start in range(0, steps, length):
        some, their_covs = columns[:, :, start : start + length], covs[:, start : start + length]
        if estimate.unknown is None:
            felt = np.flatnonzero((np.abs(some[:, series:]) > _FORGOTTEN).any((0, 1)))
            head = felt[-1] // n + 1 if len(felt) else 0
            some, their_covs = some[:, :, :head], their_covs[:, :head]
        means, combined, unknown = regression.collapse(
            estimate, some.transpose(2, 0, 1, 3), their_covs.swapaxes(0, 1)
        )
        some[:, :series], their_covs[:] = means.transpose(1, 2, 0, 3), combined.swapaxes(0, 1)
        if unknown is not None:
            responses.append(_state_responses(unknown))
    return np.concatenate(responses).swapaxes(0, 1) if responses else None


def _state_responses(unknown: Any) -> Any:
    if unknown is None:
        return None
    return regression.significant(unknown, np.abs(unknown).max(-1, keepdims=True))


def _output_size(system: System, free: Array) -> Array:
    """The size (G, k, j) of the terms in the outputs' response to free columns (G, k, n)."""
    weights = np.abs(system.C.values).max(1)[:, None] * (free != 0)[:, :, None]
    return weights.max(-1) * np.abs(free).max(-1, keepdims=True)


def filter_fields(state: Pass, final_step_only: bool, finite_part: bool = False) -> list[Array]:
    """The seven results of a filter, in the order of `FilterResults`.

    With `final_step_only` their time axis has the last step alone, and the total log-likelihood.
    With `finite_part` the covariances leave out the undetermined directions.
    """
    pieces = []
    last = state.steps - 1
    with np.errstate(all="ignore"):
        while final_step_only and state.step < last:
            steps = min(state.stretch(), last - state.step)
            state.account(state.sweep(steps, ("innovations",) if state.free else ()))
        earlier = state.log_likelihood() + _pending(state)
        while state.free and state.step < state.steps:
            pieces.append(_diffuse_stretch(state, finite_part))
    if state.step < state.steps:
        trace = state.sweep(state.steps - state.step, _FIELDS)
        pieces.append([getattr(trace, name) for name in _FIELDS])
    if final_step_only:
        pieces[0][0] += earlier[:, :, None]
    if len(pieces) == 1:
        return pieces[0]
    return [
        np.concatenate([piece[i] for piece in pieces], axis=1 if name.endswith("covs") else 2)
        for i, name in enumerate(_FIELDS)
    ]


def _pending(state: Pass) -> Any:
    """What the evidence that has not yet joined the state adds to the log-likelihood."""
    return 0.0 if state.evidence is None else _log_likelihood(state.solve(state.evidence))


def _log_likelihood(estimate: Estimate) -> Array:
    return -estimate.log_det[..., None] - 0.5 * estimate.squares


def _running_estimates(state: Pass, innovations: Array) -> Estimate:
    """The estimates before the first step of a stretch and after each, along a new first axis."""
    series, steps = state.series, innovations.shape[2]
    evidence = state.evidence or regression.absorb(None, innovations[:, :, :0], series)
    history = [evidence]
    whole = state.solve(regression.absorb(evidence, innovations, series))
    if not np.any(whole.rank):  # nothing is learnt, so one estimate does for all but the squares
        squares = np.zeros((steps + 1, *evidence.squares.shape))
        squares[1:] = np.square(innovations[:, :series]).sum(3).transpose(2, 0, 1).cumsum(0)
        fields = [np.broadcast_to(field, (steps + 1, *np.shape(field))) for field in whole]
        return Estimate._make(fields)._replace(squares=squares)
    for t in range(steps):
        history.append(regression.absorb(history[-1], innovations[:, :, t : t + 1], series))
    return state.solve(Evidence._make([np.stack(field) for field in zip(*history, strict=True)]))


def _some_steps(estimates: Estimate, steps: slice) -> Estimate:
    fields: Any = estimates
    return Estimate._make([field[steps] if np.ndim(field) else field for field in fields])


def _diffuse_stretch(state: Pass, finite_part: bool) -> list[Array]:
    series = state.series
    free = np.abs(state.columns[:, series:])
    trace: Trace = state.sweep(state.stretch(), (*_FIELDS, "innovations"))
    estimates = _running_estimates(state, trace.innovations)
    before, after = _some_steps(estimates, slice(-1)), _some_steps(estimates, slice(1, None))

    # Each step's share is the change in the total, so the shares add up even if an early step
    # misjudges whether a nearly collinear direction is determined.
    shares = np.diff(_log_likelihood(estimates), axis=0).transpose(1, 2, 0)
    counted = 0.5 * np.square(trace.innovations[:, :series]).sum(3)
    fields = [trace.log_likelihoods + counted + shares]
    for estimate, columns, covs in (
        (after, trace.means, trace.covs),
        (after, trace.predicted_means, trace.predicted_covs),
        (before, trace.observation_means, trace.observation_covs),
    ):
        moments = regression.collapse(estimate, columns.transpose(2, 0, 1, 3), covs.swapaxes(0, 1))
        means, covs, unknown = moments
        if finite_part:
            unknown = None
        elif estimate is after:
            unknown = _state_responses(unknown)
        elif unknown is not None:
            size = _output_size(state.system, free + np.abs(state.columns[:, series:]))
            unknown = regression.significant(unknown, np.abs(estimate.unknown) @ size)
        fields += means.transpose(1, 2, 0, 3), regression.unbounded(covs, unknown).swapaxes(0, 1)
    state.account(trace)
    return fields


def forecast(state: Pass, future: System, steps: int) -> tuple[Array, Array]:
    """The means (G, S, steps, j) and covariances (G, steps, j, j) of the outputs after the data.

    `future` is the system of those steps. The pass is finished here, and may have no data at all.
    """
    state.finish()
    series = state.series
    nothing = np.broadcast_to(np.nan, (state.groups, series, steps, state.ys.shape[3]))
    ahead = Pass(future, nothing, Start(state.columns[:, 0], state.cov), None, state.kernel)
    ahead.columns = state.columns
    trace = ahead.sweep(steps, ("observation_means", "observation_covs"))
    means, covs = trace.observation_means[:, :series], trace.observation_covs
    if state.free:
        size = _output_size(
            future, np.abs(state.columns[:, series:]) + np.abs(trace.mean[:, series:])
        )
        unknown = regression.significant(trace.observation_means[:, series:], size[:, :, None])
        covs = regression.unbounded(covs, unknown.swapaxes(1, 2))
    return means, covs
