"""What the filter and the smoother say about one series, given one parameter vector.

Free regression weights are diffuse states, and so is the offset beside them. Where a level or that
offset takes up any constant, the filter sees each regressor less its first value. That changes no
prediction, and keeps the digits of a regressor that is far from zero, such as a date.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pybayes.statespace.diffuse as diffuse
import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
from pybayes._core.types import Array, Part, System
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.systems import Start
from pybayes.sts.fitting.problem import Problem

if TYPE_CHECKING:
    from pybayes.sts.component import StructuralTimeSeries, Sum

_SHORT = 500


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


def first_rows(model: Sum, y: Array) -> dict[str, Array]:
    """The regressors at the first observation, for each regression whose weights are states."""
    parts = model._regressions()
    return {part.name: part._regressors()[np.argmax(y == y)] for part in parts}


class States:
    """A model on a series. All but `problem` needs the `vector` of its free parameters.

    Parameters
    ----------
    model : Sum
        With its regressors laid out on the steps of `y`, and its offset decided.
    y : ndarray, (T,)
        In the model's units, NaN where missing.
    diffuse_offset : bool
        Whether the offset is a state rather than an entry of the vector.
    vector : ndarray, optional
    """

    def __init__(self, model: Sum, y: Array, diffuse_offset: bool, vector: Any = None) -> None:
        self.model, self.y, self.diffuse_offset = model, y, diffuse_offset
        self.vector: Array = vector
        self._origins = first_rows(model, y) if diffuse_offset or model._has_level() else {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    @cached_property
    def problem(self) -> Problem:
        model = self.model._shifted(self._origins)
        return Problem(model._with_offset_state() if self.diffuse_offset else model, self.y)

    @cached_property
    def end(self) -> End:
        """Filter the whole series, keeping nothing per step."""
        state = self.problem.start(self.vector[None])
        with np.errstate(all="ignore"):
            while state.free and state.step < state.steps:
                state.account(state.sweep(state.stretch(), ("innovations",)))
        settled = state.step
        total = float(state.finish().log_likelihood()[0, 0])
        return End(state.columns, state.cov, total, int(np.sum(state.rank)), settled)

    def until(self, step: int) -> States:
        """The same on the steps before this one."""
        if step >= len(self.y):
            return self
        return States(self.model, self.y[:step], self.diffuse_offset, self.vector)

    def has_exact_offset(self) -> bool:
        """Tell whether the offset beside free weights is a parameter, as 1.0 estimated it."""
        free = not self.diffuse_offset and self.model._fixed("constant_offset") is None
        return free and self.model._has_free_weights()

    def with_diffuse_offset(self) -> States:
        """The same estimates, but with the offset as a state."""
        states = States(self.model, self.y, True)
        states.vector = states.problem.vector(self.problem.values(self.vector))
        return states

    def unshifted(self) -> States:
        """The same with the regressors as given, so that each component has its own meaning."""
        if not self._origins:
            return self
        plain = States(self.model, self.y, self.diffuse_offset, self.vector)
        plain._origins = {}
        return plain

    def extended(self, model: Sum, more: Array) -> States:
        """The same with more rows of regressors, more data or both, filtering only what is new."""
        if model is self.model and not len(more):
            return self
        length, end = len(self.y), self.end
        longer = States(model, np.concatenate([self.y, more]), self.diffuse_offset, self.vector)
        if not len(more):
            longer.end = end
        elif end.diffuse_steps < length:
            system = longer.system(length, len(more))
            state = _resumed(end, system, more.reshape(1, 1, -1, 1)).finish()
            total = end.log_likelihood + float(state.log_likelihood()[0, 0])
            longer.end = end._replace(columns=state.columns, cov=state.cov, log_likelihood=total)
        return longer

    def build(self) -> tuple[System, Start]:
        """The system of the series' steps, and its start."""
        return self.problem.build(self.vector[None], 0, len(self.y))

    def system(self, first: int, count: int) -> System:
        return self.problem.build(self.vector[None], first, count)[0]

    def by_component(self, first: int, count: int) -> System:
        """The system of some steps with an output for each component, and no observation noise."""
        built = self.problem.model._build_each(self.problem.values(self.vector), first, count)
        rows = np.eye(len(built))
        each = [(row, system) for row, (system, _) in zip(rows, built, strict=True)]
        C = [Part(row[:, None] * s.C.values, s.C.index) for row, s in each]
        d = [s.d and Part(row * s.d.values, s.d.index) for row, s in each]
        outputs = self.system(first, count)._replace(
            C=systems.combine(C, 2, systems.side_by_side),
            R=Part(0 * rows[None]),
            d=systems.add(d, 1),
        )
        return systems.flatten(outputs, (1,))

    def ahead(self, future: System, steps: int) -> tuple[Array, Array]:
        """The means and variances (steps, j) of the outputs of a system that follows the series."""
        nothing = np.empty((1, 1, 0, future.C.values.shape[-2]))
        means, covs = filtering.forecast(_resumed(self.end, future, nothing), future, steps)
        return means[0, 0], covs[0].diagonal(0, 1, 2)

    def forecast(self, steps: int, updated: bool) -> tuple[Array, Array]:
        """The means and variances (steps,) of the observations that follow the series.

        To filter a short series once more costs less than to find `end`, which an update has.
        """
        if updated or len(self.y) > _SHORT:
            means, variances = self.ahead(self.system(len(self.y), steps), steps)
            return means[:, 0], variances[:, 0]
        means, variances = self.problem.forecasts(self.vector[None], steps)
        return means[0], variances[0]

    def one_step(self) -> tuple[Array, Array]:
        """The mean and variance (T,) of each observation given those before it."""
        (system, start), ys = self.build(), self.y.reshape(1, 1, -1, 1)
        split, length = self.end.diffuse_steps, len(self.y)
        state = ForwardFilter(system.between(0, split), ys[:, :, :split], start, None, None)
        pieces = [filtering.filter_fields(state, False)[-2:]] if split else []
        if split < length:
            state = _resumed(state, system.between(split, length), ys[:, :, split:])
            trace = state.sweep(length - split, ("observation_means", "observation_covs"))
            pieces.append([trace.observation_means, trace.observation_covs])
        means, variances = [np.concatenate(field, axis=None) for field in zip(*pieces, strict=True)]
        return means, variances

    def smoothed(self, outputs: System) -> tuple[Array, Array]:
        """The means and variances (T, j) of a system's outputs without noise, given all data."""
        means, covs, unknown, _ = filtering.smooth(self.problem.start(self.vector[None]))
        C = systems.every_step(outputs.C, 2)[0]
        d = 0.0 if outputs.d is None else systems.every_step(outputs.d, 1)[0]
        variances: Any = np.maximum(((C @ covs[0]) * C).sum(-1), 0)
        if unknown is not None:
            variances[_responds(unknown[0], C.swapaxes(1, 2))] = np.inf
        return (C @ means[0, 0, :, :, None])[..., 0] + d, variances

    def _blocks(self) -> list[tuple[StructuralTimeSeries, slice]]:
        """Each component with its part of the state; an offset's state is in none."""
        each = self.problem.model._build_each(self.problem.values(self.vector), 0, 1)
        edges = np.cumsum([0] + [start.mean.shape[-1] for _, start in each])
        return [(part, slice(*edges[i : i + 2])) for i, part in enumerate(self.model.components)]

    def coefficients(self) -> dict[str, tuple[Any, Any]]:
        """The means and variances of the parameters that are states, by name; NaN if unknown."""
        names = {part.name for part in self.model._regressions()}
        if not names and not self.diffuse_offset:
            return {}
        end, found = self.end, {}
        states = np.eye(end.cov.shape[-1])
        offset = states[-1].copy()
        for part, own in self._blocks():
            if part.name in names:
                found[f"{part.name}/weights"] = self._estimate(states[own])
                offset[own] -= self._origins.get(part.name, 0.0)
        if self.diffuse_offset:
            means, variances = self._estimate(offset[None])
            found["constant_offset"] = means[0], variances[0]
        return found

    def coefficient_variances(self, cov: Array) -> dict[str, Any]:
        """Those of `coefficients`, plus what they owe to a drift or another real parameter.

        The filter takes those as exact. `cov` is that of the vector, NaN where undetermined.
        """
        coefficients, problem = self.coefficients(), self.problem
        variances = {name: variance for name, (_, variance) in coefficients.items()}
        if not coefficients:
            return variances
        units = np.zeros(problem.size)
        for parameter, slot, guess in zip(
            problem.free, problem.slots, problem.guesses(), strict=True
        ):
            units[slot] = guess.unit * (parameter.kind == "real")
        reals = np.flatnonzero(units)
        steps = np.diag(np.where(cov.diagonal() > 0, np.sqrt(cov.diagonal()), units))[reals]
        moved = [States(self.model, self.y, self.diffuse_offset, self.vector + s) for s in steps]
        others, sizes = [states.coefficients() for states in moved], steps.sum(1)
        correlations = cov[np.ix_(reals, reals)] / np.outer(sizes, sizes)
        for name, (mean, variance) in coefficients.items() if others else ():
            changes = np.array([other[name][0] - mean for other in others])
            added = (changes * (np.nan_to_num(correlations) @ changes)).sum(0)
            unbounded = (changes[np.isnan(correlations.diagonal())] ** 2 > variance).any(0)
            variances[name] = np.where(unbounded, np.nan, variance + added)
        return variances

    def _estimate(self, rows: Array) -> tuple[Array, Array]:
        """The means and variances of some combinations of the final state."""
        columns, cov = self.end.columns[0], self.end.cov[0]
        unknown = np.where(_responds(columns[1:], rows.T), np.nan, 0)
        return rows @ columns[0] + unknown, np.maximum(((rows @ cov) * rows).sum(1), 0) + unknown

    def undetermined(self) -> list[str]:
        """The names of the components, or of the weights, that the data leave open."""
        directions = self.end.columns[0, 1:]
        if not len(directions):
            return []
        names: list[str] = []
        for part, own in self._blocks():
            entries = np.flatnonzero(directions[:, own].any(0))
            if part._regressors() is not None:
                labels = getattr(part, "feature_names", None)
                names += [f"{part.name}[{labels[i] if labels else i}]" for i in entries]
            elif len(entries):
                names.append(part.name)
        return names

    def profile_likelihood(self) -> tuple[float, int]:
        """The log-likelihood with weights at their best, and the observations that it counts.

        A flat prior on a weight has the units of its regressor, so the diffuse likelihood moves
        with them. This one is that of the model without regressors, on what they leave of y.
        """
        seen = int(np.count_nonzero(self.y == self.y))
        if all([part._regressors() is None for part in self.model.components]):
            return self.end.log_likelihood, seen - self.end.rank
        (system, start), ys = self.build(), self.y.reshape(1, 1, -1, 1)
        kept = np.zeros(start.mean.shape[-1], bool)
        for part, own in self._blocks():
            kept[own] = part._regressors() is None
        rest = start._replace(diffuse=start.diffuse[kept[start.diffuse]])
        log_norm, _, count = filtering.likelihood(system, ys, rest)
        squares = filtering.likelihood(system, ys, start).squares
        return float(log_norm[0] - 0.5 * squares[0, 0]), int(count[0])


def _responds(directions: Array, outputs: Array) -> Any:
    """Tell which outputs (..., n, j) move along any of the undetermined directions (..., u, n)."""
    sizes = np.abs(directions) @ np.abs(outputs)
    return diffuse.significant(directions @ outputs, sizes).any(-2)
