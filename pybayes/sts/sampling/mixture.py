"""Estimates of a series that average over draws of the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.types import Array
from pybayes.statespace.results import half_width
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.timeline import Timeline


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


def by_component(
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
        return by_component(members, self._effects, self._timeline)

    def sample(self, num_samples: int = 1, rng: Any = None) -> Any:
        count, generator = arrays.as_count(num_samples, 1, "num_samples"), arrays.as_generator(rng)
        chosen = generator.integers(len(self._members), size=count)
        paths = self._shifts[chosen]
        for member, number in zip(*np.unique(chosen, return_counts=True), strict=True):
            paths[chosen == member] += self._members[member].sample(number, generator)
        return paths if self._timeline is None else self._out(paths.T)
