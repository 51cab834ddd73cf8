"""The built-in components as one sparse model for the lane filter, from vectors to likelihoods.

Each component adds the terms of its matrices, in whichever basis is cheapest to filter. Terms refer
to *slots* in a row of values: the free parameters, then the fixed ones, then what an ARMA process
derives from them. The slot of a scale holds its square.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import pybayes.sts.fitting.constraints as constraints
import pybayes.wrappers._lanes as _lanes
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array, Term

ONE = -1  # the slot that holds 1
NO_SLOTS = range(0)
# A sparse row: (state, slot, weight) for each entry.
Row = list[tuple[Any, int, Any]]

# Under this, diffuse directions are so nearly collinear that their rank needs singular values.
_LEAST_PIVOT_SHARE = 1e-16
# Under this, a forecast would lose digits that the general filter keeps.
_DISTINCT = 1e-6


class LagPolynomial:
    """1 + sign * sum(c[i] L**(i + 1)): the product of a plain factor and a seasonal one."""

    def __init__(self, plain: range, seasonal: range, period: int, sign: float, first: int) -> None:
        self.plain, self.plain_order = plain.start, len(plain)
        self.seasonal, self.seasonal_order = seasonal.start, len(seasonal)
        self.period, self.sign, self.first = period, sign, first
        self.order = self.plain_order + period * self.seasonal_order

    def lags(self) -> list[int]:
        """Those whose coefficients can differ from zero; lag i has the slot first + i - 1."""
        seasons, steps = range(self.seasonal_order + 1), range(self.plain_order + 1)
        return sorted({self.period * j + i for j in seasons for i in steps})[1:]

    def expand(self, x: Any, row: int) -> Any:
        """Add the coefficients to their slots in the row of values that begins at x[row]."""
        lag = row + self.first - 1
        for i in range(self.plain_order):
            x[lag + i + 1] += x[row + self.plain + i]
        for j in range(self.seasonal_order):
            lag += self.period
            seasonal = x[row + self.seasonal + j]
            x[lag] += seasonal
            for i in range(self.plain_order):
                x[lag + i + 1] += self.sign * seasonal * x[row + self.plain + i]


class Arma:
    """The values that a stationary process needs: coefficients, autocovariances and its mean."""

    def __init__(self, ar: LagPolynomial, ma: LagPolynomial, variance: int, drift: int) -> None:
        self.ar, self.ma, self.variance, self.drift = ar, ma, variance, drift
        self.order = max(ar.order, ma.order + 1)
        self.autocovariances = ma.first + ma.order
        self.scratch = self.autocovariances + self.order
        self.mean = self.scratch + ar.order

    def derive(self, x: Any, row: int) -> Any:
        """Fill in one row of values. A variance of NaN makes the filter fail for that member."""
        self.ar.expand(x, row)
        self.ma.expand(x, row)
        p, scratch, gamma = self.ar.order, row + self.scratch, row + self.autocovariances
        gain = unexplained = 1.0
        for j in range(p):
            x[scratch + j] = x[row + self.ar.first + j]
            gain -= x[scratch + j]
        stationary = constraints.reduce_to_partials(x, scratch, p)
        for j in range(p):
            unexplained *= 1 - x[scratch + j] * x[scratch + j]
        if not (stationary and gain > 0 and unexplained > 0):
            x[gamma] = np.nan
            return
        x[row + self.mean] = x[row + self.drift] / gain
        x[gamma] = x[row + self.variance] / unexplained
        for lag in range(1, self.order):  # the last Yule-Walker equation of each order
            if lag <= p:
                constraints.raise_order(x, scratch, lag - 1)
            for j in range(min(lag, p)):
                x[gamma + lag] += x[scratch + j] * x[gamma + lag - 1 - j]


class SparseModel:
    """The terms of a `LaneFilter` for `steps` steps, which the components add one after another.

    `bare` counts the observations if they are one component's signal, with no noise and no gap
    between them, and is 0 otherwise.
    """

    def __init__(self, steps: int, free: int, bare: int) -> None:
        self.steps, self.n, self.directions, self.bare = steps, 0, 0, bare
        self.differences: list[int] = []
        self.values = [0.0] * free
        self.processes: list[Arma] = []
        self.A: list[Term] = []
        self.Q: list[Term] = []
        self.C: list[Term] = []
        self.R: list[Term] = []
        self.offset: list[Term] = []
        self.cov: list[Term] = []
        self.diffuse: list[Term] = []

    def add_values(self, values: list[float]) -> range:
        """Give slots to values that all members share."""
        self.values += values
        return range(len(self.values) - len(values), len(self.values))

    def add_value(self, value: float) -> int:
        return self.add_values([value]).start

    def add_states(self, count: int) -> int:
        """Return the first of some new states, which stand still at zero until they get terms."""
        self.n += count
        return self.n - count

    def add_diffuse(self, direction: list[tuple[int, float]], *variances: int) -> None:
        """Give a flat prior to a direction, which lists (state, weight).

        Variances along it change no likelihood. They give the first innovations a size like that
        of later ones, which they would lack without observation noise.
        """
        for place, (i, weight) in enumerate(direction):
            self.diffuse.append((self.directions, i, ONE, weight))
            for j, other in direction[: place + 1]:
                self.cov += [(i, j, slot, weight * other) for slot in variances]
        self.directions += 1

    def add_random_walk(self, variance: int, *inherited: int) -> int:
        """A new diffuse state with noise; `inherited` are the variances that feed it."""
        state = self.add_states(1)
        self.Q.append((state, state, variance, 1.0))
        self.add_diffuse([(state, 1.0)], variance, *inherited)
        return state

    def add_arma(
        self,
        ar: tuple[range, range],
        ma: tuple[range, range],
        period: int,
        variance: int,
        drift: int,
    ) -> tuple[Row, int]:
        """A stationary process less its mean; `ar` and `ma` hold the plain and the seasonal slots.

        Returns the row that gives the process from its states, and the slot of the mean.
        """
        past = LagPolynomial(*ar, period, -1.0, len(self.values))
        average = LagPolynomial(*ma, period, 1.0, past.first + past.order)
        process = Arma(past, average, variance, drift)
        self.processes.append(process)
        self.add_values([0.0] * (process.mean + 1 - past.first))
        newest = self.add_states(process.order)
        feedback = [(newest, newest + i - 1, past.first + i - 1, 1.0) for i in past.lags()]
        self.A += feedback or [(newest, newest, ONE, 0.0)]
        self.A += [(i, i - 1, ONE, 1.0) for i in range(newest + 1, self.n)]
        self.Q.append((newest, newest, variance, 1.0))
        for i in range(newest, self.n):
            self.cov += [(i, j, process.autocovariances + i - j, 1.0) for j in range(newest, i + 1)]
        row = [(newest + i, average.first + i - 1, 1.0) for i in average.lags()]
        return [(newest, ONE, 1.0), *row], process.mean

    def difference(self, lags: list[int]) -> bool:
        """Go on with the series differenced at these lags, if it can be: that needs no states."""
        if self.bare > sum(lags):
            self.differences, self.offset = lags, []
        return bool(self.differences)

    def add_integral(self, row: Row, lag: int) -> Row:
        """The row of z[t] = z[t - lag] + the signal of `row`, whose first values are diffuse."""
        newest = self.add_states(lag)
        row = [*row, (self.n - 1, ONE, 1.0)]
        self.A += [(newest, *entry) for entry in row]
        self.A += [(i, i - 1, ONE, 1.0) for i in range(newest + 1, self.n)]
        for i in range(newest, self.n):
            self.add_diffuse([(i, 1.0)])
        return row

    def observe(self, row: Row) -> None:
        """Add a row's signal to the output."""
        self.C += [(0, *entry) for entry in row]


class LaneSeries:
    """A series `y` under a `SparseModel`; `scales` are among the free slots.

    Each method returns None where this filter cannot be trusted, and the general one must serve.
    """

    def __init__(self, model: SparseModel, scales: list[int], y: Array) -> None:
        self.filter = _lanes.LaneFilter(
            model.n, model.A, model.Q, model.C, model.R, model.offset, model.cov, model.diffuse
        )
        self.values, self.processes, self.scales = np.array(model.values), model.processes, scales
        # Every start is diffuse or stationary, so leading gaps would only cost digits.
        seen = (y == y).nonzero()[0]
        self.first, self.log_norm = seen[0], -0.5 * len(seen) * math.log(2 * math.pi)
        self.steps, y = len(y), y[seen[0] : seen[-1] + 1]
        for lag in model.differences:
            y = y[lag:] - y[:-lag]
        self.ys = y[None].copy()

    def fill_slots(self, vectors: Array) -> Array:
        """The filter's values (G, slots) for vectors (G, size)."""
        (members, size), slots = vectors.shape, len(self.values)
        values, vectors = constraints.repeated(self.values, members), _numpy.contiguous(vectors)
        x, given = _lanes.entries(values), _lanes.entries(vectors)
        for member in range(members):
            row = member * slots
            for slot in range(size):
                x[row + slot] = given[member * size + slot]
            for slot in self.scales:
                x[row + slot] *= x[row + slot]
            for process in self.processes:
                process.derive(x, row)
        return values

    def evaluate(self, vectors: Array) -> Any:
        """Do the work of `Problem.evaluate`."""
        members = len(vectors)
        totals, result = _lanes.zeros(members, 4), _lanes.zeros(members, 3)
        self.filter.likelihoods(self.fill_slots(vectors), members, self.ys, self.first, totals)
        found, out, failures = _lanes.entries(totals), _lanes.entries(result), 0
        for member in range(members):
            log_det, count = found[4 * member], found[4 * member + 1]
            if log_det != log_det:
                failures += 1
            elif found[4 * member + 2] < _LEAST_PIVOT_SHARE:
                return None
            out[3 * member] = self.log_norm - 0.5 * log_det
            out[3 * member + 1], out[3 * member + 2] = found[4 * member + 3], count
        return None if failures == members else result

    def forecasts(self, vectors: Array, steps: int) -> Any:
        """Do the work of `Problem.forecasts`, for a model that reaches as far."""
        ys = np.full((1, self.steps + steps - self.first), np.nan)
        ys[:, : self.ys.shape[1]] = self.ys
        run = self.filter.run(self.fill_slots(vectors), ys, self.first, None, steps)
        means, variances = run.predictions[:, 0], run.variances
        sound = _numpy.all_finite(means + variances) and run.pivot_share.min() > _DISTINCT
        return (means, variances) if sound else None
