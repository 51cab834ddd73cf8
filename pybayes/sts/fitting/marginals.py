"""The distribution of a series step by step: forecasts, components and filled gaps."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator

import pybayes._core.arrays as arrays
import pybayes.statespace.distribution as distribution
import pybayes.sts.fitting.box_cox as box_cox
import pybayes.sts.fitting.regressors as regressors
import pybayes.sts.series as series
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.sts.fitting.states import States
from pybayes.sts.series import Timeline


def as_probability(value: Any, name: str) -> float:
    if not 0 < (probability := arrays.as_number(value, name)) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return probability


class Marginals:
    """The distribution of a series at each of some steps: Gaussian, unless it was transformed.

    Every result is a new array (steps,), or a ``pandas.Series`` if the data were one. Where the
    data do not determine a value, its mean is NaN and its variance infinite.

    Attributes
    ----------
    first_step : int
        Where the steps begin, counted from the start of the data.
    """

    def __init__(
        self,
        means: Array,
        variances: Array,
        timeline: Timeline | None,
        first_step: int = 0,
        power: float | None = None,
    ) -> None:
        self._timeline, self.first_step, self._power = timeline, first_step, power
        # In the model's units. Rounding may leave a variance of zero just under it.
        variances = np.maximum(variances, 0)
        self._locations, self._scales = means, np.sqrt(variances)
        known = np.where(variances == np.inf, np.nan, means)
        self._means, self._variances = box_cox.moments(known, variances, power)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_scales" not in state:  # pickled by 1.0
            Marginals.__init__(self, state.pop("_means"), state.pop("_variances"), None)
        vars(self).update(state)

    def _out(self, values: Array) -> Any:
        return series.labelled(self._timeline, values, self.first_step)

    def _quantile(self, probability: float) -> Array:
        from scipy.special import ndtri

        with np.errstate(invalid="ignore"):  # what is undetermined has no median
            return box_cox.inverse(self._locations + ndtri(probability) * self._scales, self._power)

    def _log_density(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            errors = (box_cox.forward(values, self._power) - self._locations) / self._scales
            normal = -0.5 * (errors**2 + np.log(2 * np.pi)) - np.log(self._scales)
        return normal + box_cox.log_slope(values, self._power)

    @property
    def mean(self) -> Any:
        """The expected values."""
        return self._out(self._means)

    @property
    def median(self) -> Any:
        """The values that are as likely to be too high as too low."""
        return self.quantile(0.5)

    @property
    def variance(self) -> Any:
        """The variances."""
        return self._out(self._variances)

    @property
    def stddev(self) -> Any:
        """The standard deviations."""
        return self._out(np.sqrt(self._variances))

    @property
    def index(self) -> Any:
        """The pandas labels of the steps, or else their numbers."""
        if self._timeline is None:
            return np.arange(self.first_step, self.first_step + len(self))
        return self._timeline.labels(self.first_step, len(self))

    def quantile(self, probability: float) -> Any:
        """Return the value under which the series stays, at each step, with this probability."""
        return self._out(self._quantile(as_probability(probability, "probability")))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the ends of the central interval that holds each value with this probability."""
        tail = 0.5 * (1 - as_probability(level, "level"))
        return self._out(self._quantile(tail)), self._out(self._quantile(1 - tail))

    def _columns(self, level: float) -> list[Array]:
        """The mean, the standard deviation and the ends of the interval, without labels."""
        tail = 0.5 * (1 - as_probability(level, "level"))
        return [self._means, np.sqrt(self._variances), *map(self._quantile, (tail, 1 - tail))]

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a ``pandas.DataFrame`` with the columns mean, stddev, low and high."""
        import pandas as pd

        columns = np.column_stack(self._columns(level))
        return pd.DataFrame(columns, self.index, ["mean", "stddev", "low", "high"])

    def __len__(self) -> int:
        return len(self._means)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} steps from {self.index[0]}>"


class Forecast(Marginals):
    """The observations after the data, with their noise. `Fit.forecast` makes it."""

    def __init__(
        self,
        states: States,
        steps: int,
        timeline: Timeline | None,
        power: float | None = None,
        updated: bool = False,
    ) -> None:
        self._states = states
        super().__init__(*states.forecast(steps, updated), timeline, len(states.y), power)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if problem := state.pop("_problem", None):  # pickled by 1.0
            state["_states"] = States(problem.model, problem.y, False, state.pop("_vector"))
        super().__setstate__(state)

    def decompose(self) -> dict[str, Marginals]:
        """Return each component's forecast, by name. With the offset, their means add up.

        Under a transform they do so in its units, and are given in those.
        """
        states = self._states.unshifted()
        means, variances = states.ahead(states.by_component(self.first_step, len(self)), len(self))
        return {
            part.name: Marginals(means[:, i], variances[:, i], self._timeline, self.first_step)
            for i, part in enumerate(states.model.components)
        }

    def sample(self, num_samples: int = 1, rng: Any = None) -> Any:
        """Draw whole paths, (num_samples, steps); for pandas data, a DataFrame with one a column.

        Paths give the distribution of a total or a maximum over the steps, which the marginals
        cannot.
        """
        count = arrays.as_count(num_samples, 1, "num_samples")
        if np.isnan(self._means).any():
            raise ValueError("the data do not determine this forecast, so it cannot be sampled")
        paths = self._paths(count, arrays.as_generator(rng))
        return paths if self._timeline is None else self._out(paths.T)

    def _paths(self, count: int, rng: Generator) -> Array:
        future, end = self._states.system(self.first_step, len(self)), self._states.end
        shape = 1, count, len(self)
        outputs = distribution.simulate(rng, future, end.columns[:, :1], end.cov, shape)[1]
        return box_cox.inverse(outputs[0, ..., 0], self._power)


def decompose(states: States, timeline: Timeline | None) -> dict[str, Marginals]:
    """Each component's part of the series given all the data, by name."""
    states, length, parts = states.unshifted(), len(states.y), {}
    means, variances = states.smoothed(states.by_component(0, length))
    for i, part in enumerate(states.model.components):
        lacking = np.where(regressors.unknown(part, 0, length), np.nan, 0)
        parts[part.name] = Marginals(means[:, i] + lacking, variances[:, i] + lacking, timeline)
    return parts


def imputed(states: States) -> tuple[Array, Array]:
    """The means and variances of the series given itself, in the model's units."""
    y, system = states.y, states.build()[0]
    means, variances = states.smoothed(system)
    lacking = np.where(regressors.any_unknown(states.model, 0, len(y)), np.nan, 0)
    variances = variances[:, 0] + system.R.values.item() + lacking
    return np.where(y == y, y, means[:, 0] + lacking), np.where(y == y, 0, variances)


def predicted(states: States) -> tuple[Array, Array]:
    """The means and variances of each observation given those before it, in the model's units."""
    means, variances = states.one_step()
    lacking = np.where(regressors.any_unknown(states.model, 0, len(means)), np.nan, 0)
    return means + lacking, variances + lacking


def explain_undetermined(names: list[str]) -> str:
    return (
        f"The data do not determine {', '.join(names)}: a regressor never varied or repeats "
        "others, a season was never observed, or components overlap."
    )


def warn_if_undetermined(result: Marginals, states: States, what: str) -> None:
    """Tell the user of values that depend on what the data say nothing about."""
    unknown = np.isnan(result._means) & (result._variances == np.inf)
    if unknown.any():
        warn(
            f"{unknown.sum()} of the {what} are undetermined, the first at "
            f"{result.index[unknown.argmax()]}; their means are NaN. "
            f"{explain_undetermined(states.undetermined())} Add data that show it, fix its value "
            "or leave it out."
        )
