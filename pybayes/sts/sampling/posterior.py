"""A structural model with draws of its parameters, and estimates that average over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.sampling.weights as weights
from pybayes._core.types import Array
from pybayes.mcmc.results import Chains
from pybayes.statespace.results import half_width
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.regressors import extend, require
from pybayes.sts.fitting.result import Fit
from pybayes.sts.fitting.timeline import Timeline, labelled

if TYPE_CHECKING:
    from pybayes.sts.component import Sum


class Mixture(Marginals):
    """At each step, an equal mixture of the Gaussians of some members, each moved by a shift."""

    def __init__(
        self, members: Sequence[Marginals], shifts: Any, timeline: Timeline | None
    ) -> None:
        self._each_mean = np.array([member.mean for member in members]) + shifts
        self._each_stddev = np.array([member.stddev for member in members])
        variances = (self._each_stddev**2).mean(axis=0) + self._each_mean.var(axis=0)
        first = members[0].first_step
        Marginals.__init__(self, self._each_mean.mean(axis=0), variances, timeline, first)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the ends of the central interval that holds each value with this probability."""
        half = half_width(level)
        low, high = self._lower(self._each_mean, half), -self._lower(-self._each_mean, half)
        return self._out(low), self._out(high)

    def _lower(self, means: Array, half: float) -> Array:
        """The lower quantile, by bisection between the least and greatest of the members' own."""
        from scipy.special import ndtr

        ends = means - half * self._each_stddev
        low, high = ends.min(axis=0), ends.max(axis=0)
        with np.errstate(all="ignore"):  # a member may have no variance, or an infinite one
            for _ in range(40):
                middle = 0.5 * (low + high)
                scores = np.nan_to_num((middle - means) / self._each_stddev)
                below = ndtr(scores).mean(axis=0) < ndtr(-half)
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        return 0.5 * (low + high)


def _mix_components(
    members: Sequence[dict[str, Marginals]], effects: dict[str, Array], timeline: Timeline | None
) -> dict[str, Marginals]:
    """Mix decompositions, adding to each regression its effects (members, steps)."""
    return {
        name: Mixture([member[name] for member in members], effects.get(name, 0.0), timeline)
        for name in members[0]
    }


class MixedForecast(Mixture, Forecast):
    """A `Forecast` that includes the uncertainty of the parameters, and so is not Gaussian."""

    def __init__(
        self, members: Sequence[Forecast], effects: dict[str, Array], timeline: Timeline | None
    ) -> None:
        self._members, self._effects = members, effects
        self._shifts = sum(effects.values(), np.zeros((len(members), len(members[0]))))
        Mixture.__init__(self, members, self._shifts, timeline)

    def decompose(self) -> dict[str, Marginals]:
        members = [member.decompose() for member in self._members]
        return _mix_components(members, self._effects, self._timeline)

    def sample(self, num_samples: int = 1, rng: Any = None) -> Any:
        count, generator = arrays.as_count(num_samples, 1, "num_samples"), arrays.as_generator(rng)
        chosen = generator.integers(len(self._members), size=count)
        paths = self._shifts[chosen]
        for member, number in zip(*np.unique(chosen, return_counts=True), strict=True):
            paths[chosen == member] += self._members[member].sample(number, generator)
        return paths if self._timeline is None else self._out(paths.T)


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
        model: Sum,
        y: Array,
        timeline: Timeline | None,
    ) -> None:
        super().__init__(draws, shapes, log_likelihoods, acceptance_rate)
        self.model, self._y, self._timeline = model, y, timeline

    @property
    def y(self) -> Any:
        """The series on its regular grid, NaN where missing."""
        return labelled(self._timeline, self._y, 0)

    def _entry_names(self, name: str) -> Any:
        owners = [part for part in self.model.components if name == f"{part.name}/weights"]
        return getattr(owners[0], "feature_names", None) if owners else None

    def _members(
        self, model: Sum, steps: int, num_draws: Any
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
        model = extend(self.model, regressors, self._timeline, first, np.arange(steps))
        model = require(model, self._timeline, first, np.ones(steps, bool))
        fits, effects = self._members(model, first + steps, num_draws)
        ahead = {name: effect[:, first:] for name, effect in effects.items()}
        return MixedForecast([fit.forecast(steps) for fit in fits], ahead, self._timeline)

    def decompose(self, *, num_draws: int = 200) -> dict[str, Marginals]:
        """Return each component's part of the series given all the data, by name."""
        fits, effects = self._members(self.model, len(self._y), num_draws)
        return _mix_components([fit.decompose() for fit in fits], effects, self._timeline)

    def impute(self, *, num_draws: int = 200) -> Marginals:
        """Return the series with its gaps filled; see `Fit.impute`."""
        fits, effects = self._members(self.model, len(self._y), num_draws)
        members = [fit.impute() for fit in fits]
        return Mixture(members, sum(effects.values()), self._timeline)
