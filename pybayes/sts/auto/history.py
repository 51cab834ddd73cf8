"""A series with its regressors, and the posterior over the family that it gives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import pybayes.statespace.distribution as distribution
import pybayes.sts.auto.smoothing as smoothing
from pybayes._core.types import Array, LaneResult, Part, System
from pybayes.sts.auto.averaging import Ensemble
from pybayes.sts.auto.family import Family, family_of
from pybayes.sts.auto.outliers import SUSPECT, weigh_without_strays

# From this length on, a series keeps its members' last states. A shorter one is quickly filtered
# again, and thousands of those would fill the memory.
LONG = 1000


class Moments(NamedTuple):
    """The means and variances (G, steps, ...) under each member, in the transformed units."""

    means: Array
    variances: Array
    weights: Array

    def pooled(self) -> tuple[Array, Array]:
        """Those of the members' mixture."""
        means = (self.means.T @ self.weights).T
        return means, ((self.variances + (self.means - means) ** 2).T @ self.weights).T


def standardisation(design: Array, y: Array) -> Array:
    """(2, features): each regressor's mean where y is observed, and 1 / its standard deviation.

    One that never varies gets 0, and so has no effect.
    """
    if not design.shape[1]:
        return np.empty((2, 0))
    rows = design[: len(y)][y == y]
    varies = np.ptp(rows, axis=0) > 1e-13 * np.abs(rows).max(0)
    return np.array([rows.mean(0), varies / np.where(varies, rows.std(0), 1)])


def _standardised(design: Array, scaling: Array, steps: int) -> Array:
    rows = np.zeros((steps, design.shape[1]))
    if design.shape[1]:
        rows[: len(design)] = np.nan_to_num((design[:steps] - scaling[0]) * scaling[1])
    return rows


class History:
    """What the members of an ensemble make of a series.

    Parameters
    ----------
    y : ndarray, (T,)
        In the data's units, NaN where missing.
    design : ndarray, (rows, features)
        As given, and perhaps with no column. Rows beyond y serve forecasts.
    scaling : ndarray, (2, features)
        See `standardisation`.
    periods : tuple of float
    ensemble : Ensemble
    strays : list of int
        The steps whose values are taken as missing.
    """

    def __init__(
        self,
        y: Array,
        design: Array,
        scaling: Array,
        periods: tuple[float, ...],
        ensemble: Ensemble,
        strays: list[int],
    ) -> None:
        self.y, self.design, self.scaling, self.periods = y, design, scaling, periods
        self.ensemble, self.strays = ensemble, strays
        self._end: tuple[Array, Array] | None = None

    @classmethod
    def fitted(cls, y: Array, design: Array, periods: tuple[float, ...]) -> History:
        """Weigh the family on a series with two observations or more."""
        family, scaling = family_of(periods, design.shape[1]), standardisation(design, y)
        ensemble, strays = weigh_without_strays(family, y, _standardised(design, scaling, len(y)))
        return cls(y, design, scaling, periods, ensemble, strays.tolist())

    def with_data(self, y: Array, design: Array) -> History:
        """The same ensemble on more or less of the series."""
        strays = [step for step in self.strays if step < len(y)]
        other = History(y, design, self.scaling, self.periods, self.ensemble, strays)
        other._end = self._last_states() if y is self.y and len(y) >= LONG else None
        return other

    def extended(self, more: Array, design: Array) -> History | None:
        """Filter on through more data; None if a value is one that this ensemble cannot explain."""
        transform = self.ensemble.transform
        if (more < transform.floor).any() or (more == -transform.shift).any():
            return None
        longer, z = self.with_data(np.concatenate([self.y, more]), design), transform.forward(more)
        run = longer._run(z, len(z), len(self.y), self._last_states())
        means, variances = self._moments(run).pooled()
        if ((z - means) ** 2 > SUSPECT**2 * variances).any():
            return None
        longer._end = run.means, run.covs
        return longer

    @property
    def family(self) -> Family:
        return family_of(self.periods, self.design.shape[1])

    def values(self) -> Array:
        return self.family.values(self.ensemble.points)

    def rows(self, steps: int) -> Array:
        """The standardised regressors of the first steps, 0 where unknown."""
        return _standardised(self.design, self.scaling, steps)

    def z(self, ahead: int = 0) -> Array:
        """The transformed series without its strays, and then some steps with no value."""
        z = np.full(len(self.y) + ahead, np.nan)
        z[: len(self.y)] = self.y
        if self.strays:
            z[self.strays] = np.nan
        return self.ensemble.transform.forward(z)

    def _run(
        self, z: Array, keep: int, first: int = 0, start: tuple[Array, Array] | None = None
    ) -> LaneResult:
        lanes = self.family.filter(self.rows(first + len(z)))
        return lanes.run(self.values(), z[None], first, start, keep)

    def _moments(self, run: LaneResult) -> Moments:
        variances = run.variances * self.ensemble.variances[:, None]
        return Moments(run.predictions[:, 0], variances, self.ensemble.weights)

    def _last_states(self) -> tuple[Array, Array]:
        if self._end is not None:
            return self._end
        run = self._run(self.z(), 0)
        if len(self.y) >= LONG:
            self._end = run.means, run.covs
        return run.means, run.covs

    def regression_weights(self) -> Array:
        """Their means, in the data's units near its median; NaN for one that never varied."""
        means = self._last_states()[0][:, 0, self.family.parts["regression"]]
        factors = np.where(self.scaling[1] > 0, self.scaling[1], np.nan)
        return self.ensemble.transform.unit * factors * (self.ensemble.weights @ means)

    def one_step(self) -> Moments:
        """Each observation given those before it. Until the first, the variance is infinite."""
        return self._moments(self._run(self.z(), len(self.y)))

    def ahead(self, steps: int) -> Moments:
        """The observations that follow the series."""
        if len(self.y) < LONG:
            return self._moments(self._run(self.z(steps), steps))
        nothing = np.full(steps, np.nan)
        return self._moments(self._run(nothing, steps, len(self.y), self._last_states()))

    def smoothed(self, ahead: int = 0) -> tuple[Array, Array]:
        """The means and variances (T + ahead, parts + 1) of the parts and of the observation."""
        z, ensemble = self.z(ahead), self.ensemble
        heaviest = slice(smoothing.affordable(self.family, len(z)))
        values, weights = self.values()[heaviest], ensemble.weights[heaviest]
        means, variances = smoothing.smooth(self.family, values, z, self.rows(len(z)))
        variances[..., -1] += values[:, :1]
        variances *= ensemble.variances[heaviest, None, None]
        return Moments(means, variances, weights / weights.sum()).pooled()

    def system(self, member: int, first: int, steps: int) -> tuple[System, Array]:
        """One member's model of some steps at a scale of 1, and its first covariance (1, n, n)."""
        values = self.values()[member : member + 1]
        A, Q, cov = self.family.matrices(values)
        C = self.family.outputs(self.rows(first + steps), first)
        parts = A[None], Q[None], C[None, :, None], values[:, :1, None, None].copy()
        return System(*map(Part, parts)), cov

    def shocks(self, count: int, steps: int, rng: Generator) -> Array:
        """Paths (count, steps) of standard normals, correlated as a drawn member's errors are."""
        weights, covs = self.ensemble.weights, self._last_states()[1]
        scales = np.sqrt(self.ahead(steps).variances / self.ensemble.variances[:, None])
        chosen, paths = rng.choice(len(weights), count, p=weights), np.empty((count, steps))
        zero = np.zeros((1, 1, self.family.n))
        for member, number in zip(*np.unique(chosen, return_counts=True), strict=True):
            system, shape = self.system(member, len(self.y), steps)[0], (1, number, steps)
            outputs = distribution.simulate(rng, system, zero, covs[member, None], shape)[1]
            paths[chosen == member] = outputs[0, ..., 0] / scales[member]
        return paths
