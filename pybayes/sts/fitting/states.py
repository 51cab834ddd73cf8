"""What the filter and the smoother say about one series, given one parameter vector."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import pybayes.statespace.diffuse as diffuse
import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
from pybayes._core.types import Array, Part, System
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.systems import Start
from pybayes.sts.fitting.problem import Problem


class End(NamedTuple):
    """The filter after the last observation."""

    columns: Array
    """(1, 1 + u, n): the mean of the next state, and the u directions left undetermined."""
    cov: Array
    """(1, n, n)."""
    log_likelihood: float
    rank: int
    """How many diffuse directions the data determine."""
    diffuse_steps: int
    """The steps that it took to settle them; all steps, if it did not."""


def _resumed(state: End | ForwardFilter, system: System, ys: Array) -> ForwardFilter:
    resumed = ForwardFilter(system, ys, Start(state.columns[:, 0], state.cov), None, None)
    resumed.columns = state.columns
    return resumed


def finish(problem: Problem, vector: Array) -> End:
    """Filter the whole series, keeping nothing per step."""
    state = problem.start(vector[None])
    with np.errstate(all="ignore"):
        while state.free and state.step < state.steps:
            state.account(state.sweep(state.stretch(), ("innovations",)))
    settled = state.step
    total = float(state.finish().log_likelihood()[0, 0])
    return End(state.columns, state.cov, total, int(np.sum(state.rank)), settled)


def advance(end: End, length: int, problem: Problem, vector: Array) -> End:
    """`finish` for a series whose first `length` steps led to `end`."""
    if end.diffuse_steps >= length:
        return finish(problem, vector)
    if length == len(problem.y):
        return end
    system = problem.build(vector[None], length, len(problem.y) - length)[0]
    state = _resumed(end, system, problem.ys[:, :, length:]).finish()
    total = end.log_likelihood + float(state.log_likelihood()[0, 0])
    return end._replace(columns=state.columns, cov=state.cov, log_likelihood=total)


def ahead(end: End, future: System, steps: int) -> tuple[Array, Array]:
    """The means and variances (steps, j) of the outputs of a system that goes on from `end`."""
    nothing = np.empty((1, 1, 0, future.C.values.shape[-2]))
    means, covs = filtering.forecast(_resumed(end, future, nothing), future, steps)
    return means[0, 0], covs[0].diagonal(0, 1, 2)


def one_step(problem: Problem, vector: Array, end: End) -> tuple[Array, Array]:
    """The mean and variance (T,) of each observation given those before it."""
    system, start = problem.build(vector[None], 0, len(problem.y))
    split, length = end.diffuse_steps, len(problem.y)
    state = ForwardFilter(system.between(0, split), problem.ys[:, :, :split], start, None, None)
    pieces = [filtering.filter_fields(state, False)[-2:]] if split else []
    if split < length:
        state = _resumed(state, system.between(split, length), problem.ys[:, :, split:])
        trace = state.sweep(length - split, ("observation_means", "observation_covs"))
        pieces.append([trace.observation_means, trace.observation_covs])
    means, variances = [np.concatenate(field, axis=None) for field in zip(*pieces, strict=True)]
    return means, variances


def by_component(problem: Problem, vector: Array, first: int, count: int) -> System:
    """The system of some steps with an output for each component, and no observation noise."""
    each = [system for system, _ in problem.model._build_each(problem.values(vector), first, count)]
    rows = np.eye(len(each))
    C = [Part(row[:, None] * s.C.values, s.C.index) for row, s in zip(rows, each, strict=True)]
    d = [s.d and Part(row * s.d.values, s.d.index) for row, s in zip(rows, each, strict=True)]
    whole = problem.build(vector[None], first, count)[0]
    outputs = whole._replace(
        C=systems.combine(C, 2, systems.side_by_side), R=Part(0 * rows[None]), d=systems.add(d, 1)
    )
    return systems.flatten(outputs, (1,))


def smoothed(problem: Problem, vector: Array, outputs: System) -> tuple[Array, Array]:
    """The means and variances (T, j) of a system's outputs without noise, given all the data."""
    means, covs, unknown, _ = filtering.smooth(problem.start(vector[None]))
    C = systems.every_step(outputs.C, 2)[0]
    d = 0.0 if outputs.d is None else systems.every_step(outputs.d, 1)[0]
    variances: Any = np.maximum(((C @ covs[0]) * C).sum(-1), 0)
    if unknown is not None:
        across = C.swapaxes(1, 2)
        responses = diffuse.significant(unknown[0] @ across, np.abs(unknown[0]) @ np.abs(across))
        variances[responses.any(1)] = np.inf
    return (C @ means[0, 0, :, :, None])[..., 0] + d, variances


def weights(problem: Problem, vector: Array, end: End) -> dict[str, tuple[Array, Array]]:
    """The estimates and standard errors of the parameters that are states, by name."""
    explicit = {p.name for p in problem.free} | set(problem.fixed)
    names = {
        p.name.split("/")[0]: p.name for p in problem.model.parameters if p.name not in explicit
    }
    if not names:
        return {}
    variances = diffuse.unbounded(end.cov[0], end.columns[0, 1:]).diagonal()
    found, stop = {}, 0
    each = problem.model._build_each(problem.values(vector), 0, 1)
    for component, (_, start) in zip(problem.model.components, each, strict=True):
        own = slice(stop, stop + start.mean.shape[-1])
        stop = own.stop
        if component.name in names:
            found[names[component.name]] = end.columns[0, 0, own].copy(), np.sqrt(variances[own])
    return found
