"""A structural model with draws of its parameters, and estimates that average over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.box_cox as box_cox
import pybayes.sts.fitting.marginals as marginals
import pybayes.sts.sampling.weights as weights
import pybayes.sts.series as series
from pybayes._core.types import Array
from pybayes.mcmc import Chains
from pybayes.sts.fitting.estimation import Observed
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.regressors import extend, require
from pybayes.sts.fitting.states import States
from pybayes.sts.series import Timeline

if TYPE_CHECKING:
    from pybayes.sts.component import Sum


class Mixture(Marginals):
    """At each step, an equal mixture of the Gaussians of some members, each moved by a shift."""

    def __init__(
        self,
        members: Sequence[Marginals],
        shifts: Any,
        timeline: Timeline | None,
        power: float | None = None,
    ) -> None:
        self._each_mean = np.array([member._means for member in members]) + shifts
        self._each_stddev = np.array([member._scales for member in members])
        rows = zip(self._each_mean, self._each_stddev**2, strict=True)
        means, variances = np.stack([box_cox.moments(*row, power) for row in rows], axis=1)
        with np.errstate(invalid="ignore"):
            within = variances.mean(axis=0)
            total = np.where(within == np.inf, np.inf, within + means.var(axis=0))
        Marginals.__init__(self, means.mean(axis=0), total, timeline, members[0].first_step)
        self._power = power

    def _quantile(self, probability: float) -> Array:
        """By bisection between the least and the greatest of the members' own."""
        from scipy.special import ndtr, ndtri

        means, scales = self._each_mean, self._each_stddev
        with np.errstate(all="ignore"):  # a member may have no variance, or an infinite one
            ends = np.where(scales == np.inf, 0, means) + ndtri(probability) * scales
            low, high = ends.min(axis=0), ends.max(axis=0)
            for _ in range(40):
                middle = 0.5 * (low + high)
                below = ndtr(np.nan_to_num((middle - means) / scales)).mean(axis=0) < probability
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        return box_cox.inverse(0.5 * (low + high), self._power)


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
        self,
        members: Sequence[Forecast],
        effects: dict[str, Array],
        timeline: Timeline | None,
        power: float | None,
    ) -> None:
        self._members, self._effects = members, effects
        self._shifts = sum(effects.values(), np.zeros((len(members), len(members[0]))))
        Mixture.__init__(self, members, self._shifts, timeline, power)

    def decompose(self) -> dict[str, Marginals]:
        members = [member.decompose() for member in self._members]
        return _mix_components(members, self._effects, self._timeline)

    def _paths(self, count: int, rng: Generator) -> Array:
        chosen = rng.integers(len(self._members), size=count)
        paths = self._shifts[chosen]
        for member, number in zip(*np.unique(chosen, return_counts=True), strict=True):
            paths[chosen == member] += self._members[member]._paths(number, rng)
        return box_cox.inverse(paths, self._power)


class Posterior(Chains):
    """The :class:`~pybayes.mcmc.Chains` of a structural model. `sample_posterior` makes it.

    Its `params` are the free parameters, named as in `Fit.params`, and the "global_scale" of each
    sparse regression. Its estimates of the series average those of `num_draws` evenly spaced
    draws, so their intervals include the uncertainty of the parameters.

    Attributes
    ----------
    model : Sum
    transform : float or None
        As for `Fit`.
    """

    transform: float | None = None

    def __init__(
        self,
        draws: Array,
        shapes: Mapping[str, tuple[int, ...]],
        log_likelihoods: Array,
        acceptance_rate: Array,
        model: Sum,
        data: Observed,
    ) -> None:
        super().__init__(draws, shapes, log_likelihoods, acceptance_rate)
        self.model, self._y, self._timeline = model, data.y, data.timeline
        self.transform = data.power

    @property
    def y(self) -> Any:
        """The series on its regular grid, NaN where missing."""
        return series.labelled(self._timeline, self._y, 0)

    def _entry_names(self, name: str) -> Any:
        owners = [part for part in self.model.components if name == f"{part.name}/weights"]
        return getattr(owners[0], "feature_names", None) if owners else None

    def _members(
        self, model: Sum, steps: int, num_draws: Any
    ) -> tuple[list[States], dict[str, Array]]:
        """For each draw, the states on what its regressions leave; and their effects by name."""
        total, length = self.log_likelihoods.size, len(self._y)
        count = min(arrays.as_count(num_draws, 1, "num_draws"), total)
        chosen = (2 * np.arange(count) + 1) * total // (2 * count)
        values = {name: x.reshape(total, *x.shape[2:])[chosen] for name, x in self.params.items()}
        parts = model._regressions()
        effects = {p.name: values[f"{p.name}/weights"] @ p._regressors()[:steps].T for p in parts}
        rest, members = weights.silenced(model, parts, steps), []
        z = box_cox.forward(self._y, self.transform)
        for i, effect in enumerate(sum(effects.values(), np.zeros((count, steps)))):
            states = States(rest, z - effect[:length], False)
            states.vector = states.problem.vector({name: x[i] for name, x in values.items()})
            members.append(states)
        return members, effects

    def forecast(self, num_steps: int, regressors: Any = None, *, num_draws: int = 200) -> Forecast:
        """Predict the observations that follow the series; see `Fit.forecast`."""
        steps, first = arrays.as_count(num_steps, 1, "num_steps"), len(self._y)
        model = extend(self.model, regressors, self._timeline, first, np.arange(steps))
        model = require(model, self._timeline, first, np.ones(steps, bool))
        draws, effects = self._members(model, first + steps, num_draws)
        ahead = {name: effect[:, first:] for name, effect in effects.items()}
        members = [Forecast(states, steps, None) for states in draws]
        forecast = MixedForecast(members, ahead, self._timeline, self.transform)
        marginals.warn_if_undetermined(forecast, draws[0], "forecasts")
        return forecast

    def decompose(self, *, num_draws: int = 200) -> dict[str, Marginals]:
        """Return each component's part of the series given all the data, by name."""
        draws, effects = self._members(self.model, len(self._y), num_draws)
        members = [marginals.decompose(states, None) for states in draws]
        return _mix_components(members, effects, self._timeline)

    def impute(self, *, num_draws: int = 200) -> Marginals:
        """Return the series with its gaps filled; see `Fit.impute`."""
        draws, effects = self._members(self.model, len(self._y), num_draws)
        members = [Marginals(*marginals.imputed(states), None) for states in draws]
        filled = Mixture(members, sum(effects.values()), self._timeline, self.transform)
        marginals.warn_if_undetermined(filled, draws[0], "missing values")
        return filled
