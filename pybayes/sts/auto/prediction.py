"""The distributions that an `Auto` fit gives, in the data's units."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array
from pybayes.sts.auto.averaging import Ensemble
from pybayes.sts.auto.history import History
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.series import Timeline


class Predictive(Marginals):
    """At each step, Student's t in the transformed units. Its `mean` is the centre."""

    def __init__(
        self,
        locations: Array,
        variances: Array,
        ensemble: Ensemble,
        timeline: Timeline | None,
        first_step: int = 0,
    ) -> None:
        self._timeline, self.first_step = timeline, first_step
        self._transform, self._freedom = ensemble.transform, ensemble.calibration.freedom
        self._locations = np.where(variances == np.inf, np.nan, locations)
        self._scales = np.sqrt(np.maximum(variances, 0) * (1 - 2 / self._freedom))
        self._means = self._transform.inverse(self._locations)

    @cached_property
    def _variances(self) -> Array:  # type: ignore[override]
        # Far tails could make it infinite, so it is that of a normal with the t's variance.
        variances = self._scales**2 * (self._freedom / (self._freedom - 2))
        return self._transform.variances(self._locations, variances)

    def _quantile(self, probability: float) -> Array:
        from scipy.special import stdtrit

        with np.errstate(invalid="ignore"):
            z = self._locations + stdtrit(self._freedom, probability) * self._scales
        return np.where(self._scales == 0, self._means, self._transform.inverse(z))

    def _log_density(self, values: Array) -> Array:
        """At a floor of zero, it is the log probability of that value."""
        from scipy.special import stdtr

        nu, transform = self._freedom, self._transform
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(math.pi * nu)
        with np.errstate(all="ignore"):
            errors = (transform.forward(values) - self._locations) / self._scales
            density = constant - (nu + 1) / 2 * np.log1p(errors**2 / nu)
            density -= np.log(self._scales * transform.slope(values))
            density = np.where(values == transform.floor, np.log(stdtr(nu, errors)), density)
        return np.where(values < transform.floor, -np.inf, density)


def components(
    history: History, timeline: Timeline | None, first: int = 0, ahead: int = 0
) -> dict[str, Marginals]:
    """The parts from step `first` on, in the data's units: what each adds to those before it."""
    means, variances = [moments[first:, :-1] for moments in history.smoothed(ahead)]
    transform = history.ensemble.transform
    sums = transform.inverse(means.cumsum(1))
    parts, variances = np.diff(sums, prepend=0), variances * transform.slope(sums) ** 2
    return {
        name: Marginals(parts[:, i], variances[:, i], timeline, first)
        for i, name in enumerate(history.family.parts)
    }


class AutoForecast(Predictive, Forecast):
    """The observations after the data. `AutoFit.forecast` makes it."""

    def __init__(self, history: History, steps: int, timeline: Timeline | None) -> None:
        self._history, ensemble = history, history.ensemble
        means, variances = history.ahead(steps).pooled()
        variances = ensemble.calibration.widened(variances)
        Predictive.__init__(self, means, variances, ensemble, timeline, len(history.y))

    def decompose(self) -> dict[str, Marginals]:
        """Return each component's forecast in the data's units, by name. Their means add up."""
        return components(self._history, self._timeline, self.first_step, len(self))

    def _paths(self, count: int, rng: Generator) -> Array:
        shocks = self._history.shocks(count, len(self), rng)
        shocks /= np.sqrt(rng.chisquare(self._freedom, (count, 1)) / self._freedom)
        return self._transform.inverse(self._locations + self._scales * shocks)
