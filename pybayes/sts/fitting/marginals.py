"""Gaussian estimates of a series, step by step, and forecasts."""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.statespace.distribution as distribution
import pybayes.sts.fitting.states as states
from pybayes._core.types import Array
from pybayes.statespace.results import half_width
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.states import End
from pybayes.sts.fitting.timeline import Timeline, labelled


class Marginals:
    """The Gaussian distribution of a series at each of some steps.

    Every result is a new array (steps,), or a ``pandas.Series`` if the data were one. A variance
    is infinite where the data do not determine the value.

    Attributes
    ----------
    first_step : int
        Where the steps begin, counted from the start of the data.
    """

    def __init__(
        self, means: Array, variances: Array, timeline: Timeline | None, first_step: int = 0
    ) -> None:
        self._means, self._variances, self._timeline = means, variances, timeline
        self.first_step = first_step

    def _out(self, values: Array) -> Any:
        return labelled(self._timeline, values, self.first_step)

    @property
    def mean(self) -> Any:
        return self._out(self._means)

    @property
    def variance(self) -> Any:
        return self._out(self._variances)

    @property
    def stddev(self) -> Any:
        return self._out(np.sqrt(self._variances))

    @property
    def index(self) -> Any:
        """The pandas labels of the steps, or else their numbers."""
        if self._timeline is None:
            return np.arange(self.first_step, self.first_step + len(self))
        return self._timeline.labels(self.first_step, len(self))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the ends of the central interval that holds each value with this probability."""
        half = half_width(level) * np.sqrt(self._variances)
        return self._out(self._means - half), self._out(self._means + half)

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a ``pandas.DataFrame`` with the columns mean, stddev, low and high."""
        import pandas as pd

        columns = np.column_stack([self.mean, self.stddev, *self.interval(level)])
        return pd.DataFrame(columns, self.index, ["mean", "stddev", "low", "high"])

    def __len__(self) -> int:
        return len(self._means)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} steps from {self.index[0]}>"


def components(
    problem: Problem, moments: tuple[Array, Array], timeline: Timeline | None, first: int
) -> dict[str, Marginals]:
    """Name the columns of means and variances (steps, components)."""
    means, variances = moments
    return {
        part.name: Marginals(means[:, i], variances[:, i], timeline, first)
        for i, part in enumerate(problem.model.components)
    }


class Forecast(Marginals):
    """The observations after the data, with their noise. `Fit.forecast` makes it."""

    def __init__(
        self, problem: Problem, vector: Array, end: End, timeline: Timeline | None, steps: int
    ) -> None:
        self._problem, self._vector, self._end = problem, vector, end
        first = len(problem.y)
        means, variances = states.ahead(end, problem.build(vector[None], first, steps)[0], steps)
        super().__init__(means[:, 0], variances[:, 0], timeline, first)

    def decompose(self) -> dict[str, Marginals]:
        """Return each component's forecast, by name. With the offset, their means add up."""
        outputs = states.by_component(self._problem, self._vector, self.first_step, len(self))
        moments = states.ahead(self._end, outputs, len(self))
        return components(self._problem, moments, self._timeline, self.first_step)

    def sample(self, num_samples: int = 1, rng: Any = None) -> Any:
        """Draw whole paths, (num_samples, steps); for pandas data, a DataFrame with one a column.

        Paths give the distribution of a total or a maximum over the steps, which the marginals
        cannot.
        """
        count = arrays.as_count(num_samples, 1, "num_samples")
        if np.isinf(self._variances).any():
            raise ValueError("the data do not determine this forecast, so it cannot be sampled")
        future = self._problem.build(self._vector[None], self.first_step, len(self))[0]
        mean, cov, shape = self._end.columns[:, :1], self._end.cov, (1, count, len(self))
        paths = distribution.simulate(arrays.as_generator(rng), future, mean, cov, shape)[1][
            0, ..., 0
        ]
        return paths if self._timeline is None else self._out(paths.T)
