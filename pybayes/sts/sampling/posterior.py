"""A structural model with draws of its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.regressors as designs
import pybayes.sts.fitting.timeline as timelines
import pybayes.sts.sampling.mixture as mixture
import pybayes.sts.sampling.weights as weights
from pybayes._core.types import Array
from pybayes.mcmc.results import Chains
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.result import Fit
from pybayes.sts.fitting.timeline import Timeline


class Posterior(Chains):
    """The :class:`~pybayes.mcmc.Chains` of a structural model. `sample_posterior` makes it.

    Its `params` are the free parameters, named as in `Fit.params`, and the "global_scale" of each
    sparse regression. Its estimates of the series average those of `num_draws` evenly spaced
    draws, so their intervals include the uncertainty of the parameters.

    Attributes
    ----------
    model : Sum
    """

    def __init__(
        self,
        draws: Array,
        shapes: Mapping[str, tuple[int, ...]],
        log_likelihoods: Array,
        acceptance_rate: Array,
        model: Any,
        y: Array,
        timeline: Timeline | None,
    ) -> None:
        super().__init__(draws, shapes, log_likelihoods, acceptance_rate)
        self.model, self._y, self._timeline = model, y, timeline

    @property
    def y(self) -> Any:
        """The series on its regular grid, NaN where missing."""
        return timelines.labelled(self._timeline, self._y, 0)

    def _entry_names(self, name: str) -> Any:
        owners = [part for part in self.model.components if name == f"{part.name}/weights"]
        return getattr(owners[0], "feature_names", None) if owners else None

    def _members(
        self, model: Any, steps: int, num_draws: Any
    ) -> tuple[list[Fit], dict[str, Array]]:
        """For each draw, the fit to what its regressions leave; and their effects by name."""
        total, length = self.log_likelihoods.size, len(self._y)
        count = min(arrays.as_count(num_draws, 1, "num_draws"), total)
        chosen = (2 * np.arange(count) + 1) * total // (2 * count)
        values = {name: x.reshape(total, *x.shape[2:])[chosen] for name, x in self.params.items()}
        parts = weights.regressions(model)
        effects = {p.name: values[f"{p.name}/weights"] @ p.design_matrix[:steps].T for p in parts}
        rest, fits = weights.silenced(model, parts, steps), []
        for i, effect in enumerate(sum(effects.values(), np.zeros((count, steps)))):
            problem = Problem(rest, self._y - effect[:length])
            vector = problem.vector({name: x[i] for name, x in values.items()})
            fits.append(Fit(problem, None, vector, True, "a draw from the posterior"))
        return fits, effects

    def forecast(self, num_steps: int, regressors: Any = None, *, num_draws: int = 200) -> Forecast:
        """Predict the observations that follow the series; see `Fit.forecast`."""
        steps, first = arrays.as_count(num_steps, 1, "num_steps"), len(self._y)
        model = designs.extend(self.model, regressors, self._timeline, first, np.arange(steps))
        model = designs.require(model, self._timeline, first, np.ones(steps, bool))
        fits, effects = self._members(model, first + steps, num_draws)
        ahead = {name: effect[:, first:] for name, effect in effects.items()}
        return mixture.MixedForecast([fit.forecast(steps) for fit in fits], ahead, self._timeline)

    def decompose(self, *, num_draws: int = 200) -> dict[str, Marginals]:
        """Return each component's part of the series given all the data, by name."""
        fits, effects = self._members(self.model, len(self._y), num_draws)
        return mixture.by_component([fit.decompose() for fit in fits], effects, self._timeline)

    def impute(self, *, num_draws: int = 200) -> Marginals:
        """Return the series with its gaps filled; see `Fit.impute`."""
        fits, effects = self._members(self.model, len(self._y), num_draws)
        members = [fit.impute() for fit in fits]
        return mixture.Mixture(members, sum(effects.values()), self._timeline)
