"""The family of state space models that `Auto` averages over, and the prior on its members.

The states are a level, a short-lived slope, a long-lived drift, an AR(1) term, a pattern for each
period, and the regression weights. A member is a *point*: its variances, as multiples of one
unknown scale, and its rates of decay, each mapped to the real line.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from pybayes._core.types import Array, Term
from pybayes.wrappers._lanes import LaneFilter

# Each coordinate has a logistic prior: its centre, how that moves with log(steps in a cycle), and
# its scale. Variances are logarithms, and the level's noise and the observation's add up to 1.
_TREND = np.array([
    [1.0, -0.5, 1.5],  # the level's share of that, as a logit
    [-4.0, -1.25, 1.0],  # the slope's stationary variance
    [-0.5, -1.5, 1.0],  # the drift's
    [0.0, 0.0, 1.0],  # the AR term's noise
    [0.75, 0.25, 0.5],  # log of the steps in which the slope falls by 1 / e
    [5.5, 1.0, 0.5],  # the same for the drift
    [0.25, 0.0, 0.75],  # the AR coefficient, as a logit
])  # fmt: skip
_SEASON = np.array([
    [2.0, 0.0, 1.75],  # the variance of the pattern
    [-4.0, -1.0, 1.0],  # its noise, as a share of that
    [0.5, 0.0, 1.0],  # how fast the pattern's harmonics fall off, as a logit
    [0.0, 0.0, 1.0],  # the same for its noise
])  # fmt: skip
# Where a cycle has more steps than a year has months, the AR term is larger and lasts longer.
_FINE_STEPS = np.array([0, 0, 0, 0.75, 0, 0, 0.35])
_REGRESSION = np.array([[1.0, 0.0, 2.0]])  # the variance of a standardised regressor's weight

# Variances stay within exp(+-this) of the noise, so that an update keeps half of its digits.
_LIMIT = 18.0
_STEEPEST = 2.5  # harmonic k has a variance of k^-a, with a between 0 and this
_MOST_HARMONICS = 42  # which follow a week down to waves of four hours
MOST_STATES_A_PERIOD = 2 * _MOST_HARMONICS
DRIFT = 2  # the coordinate of the drift's variance
MOVING = 4  # the leading states, of the trend and the AR term; all others stay as they are
_FEWER_HARMONICS = 12  # for a period that spans fifty of the shortest, as a year of days does
_LONGEST_TABLE = 10_000  # a whole period up to this has the waves of one cycle worked out once


class _Pattern:
    """The states of one period: a sum of harmonics, whose coefficients are random walks.

    Where there is every harmonic, the states are the effects of the seasons instead. That is the
    same model, and a step then observes one state rather than all.
    """

    def __init__(self, period: float, orders: Array) -> None:
        self.period, self.orders = period, orders
        self.tabled = period % 1 == 0 and period <= _LONGEST_TABLE
        self.by_season = period % 1 == 0 and len(orders) == period // 2
        # The alternating wave has the power of a sine and a cosine together.
        self.mixing = np.diag(np.where(2 * orders == period, 1.0, 2.0))
        if self.by_season:
            seasons = np.arange(int(period))
            lags = np.abs(seasons[:, None] - seasons)
            self.slots = np.minimum(lags, len(seasons) - lags)
            self.mixing = self.mixing @ np.cos(np.outer(orders, [0, *orders]) * 2 * np.pi / period)
        else:
            own = np.arange(len(orders)).repeat(2)[: 2 * len(orders) - (2 * orders[-1] == period)]
            self.slots = np.diag(own + 1) - 1

    def covariances(self, steepness: Array) -> Array:
        """What fills the `slots`, for patterns of unit variance whose harmonics fall off so."""
        spectra = np.exp(-steepness[..., None] * np.log(self.orders))
        return spectra @ self.mixing / spectra.sum(-1, keepdims=True)

    def loadings(self, first: int, steps: int) -> list[Term]:
        """The terms of C over some steps, or over one cycle if that is `tabled`."""
        times = np.arange(int(self.period) if self.tabled else steps)
        if self.by_season:
            return [(0, first + times, -1, 1.0)]
        angles = np.outer(self.orders, 2 * np.pi / self.period * times)
        waves = [wave(row) for row in angles for wave in (np.cos, np.sin)]
        return [(0, first + j, -1, waves[j]) for j in range(len(self.slots))]


def _patterns(periods: tuple[float, ...]) -> list[_Pattern]:
    """Each leaves out the harmonics that a shorter one has."""
    patterns, taken = [], np.empty(0)
    for period in periods:
        most = _MOST_HARMONICS if period < 50 * periods[0] else _FEWER_HARMONICS
        orders = np.arange(1.0, min(period // 2, most) + 1)
        orders = orders[(orders == 1) | (abs(orders[:, None] / period / taken - 1) > 1e-9).all(1)]
        patterns.append(_Pattern(period, orders))
        taken = np.append(taken, orders / period)
    return patterns


class Family:
    """The layout of the states for some periods, shortest first, and a number of regressors.

    Attributes
    ----------
    n : int
        The number of states.
    parts : dict
        From each component's name to the slice of its states.
    """

    def __init__(self, periods: tuple[float, ...], num_features: int) -> None:
        self.periods, self.num_features = periods, num_features
        self._patterns = _patterns(periods)
        blocks = [np.diag([1, 2, 3, 4]) - 1, *[pattern.slots for pattern in self._patterns]]
        blocks += [np.eye(num_features, dtype=int) - 1] * bool(num_features)
        self.n = sum([len(block) for block in blocks])
        # Where Q and the first covariance find each entry among their values; -1 for a zero.
        self._slots, self._width = np.full((self.n, self.n), -1), 0
        self._spans, stop = [], 0
        for block in blocks:
            own = slice(stop, stop := stop + len(block))
            self._slots[own, own] = np.where(block < 0, -1, block + self._width)
            self._width += int(block.max()) + 1
            self._spans.append(own)
        names = [f"seasonal_{period:g}" for period in periods] + ["regression"]
        self.parts = {"trend": slice(3), **dict(zip(names, self._spans[1:], strict=False))}
        self.parts["autoregressive"] = slice(3, 4)
        self._cyclic: LaneFilter | None = None

    def prior(self, cycle: float) -> tuple[Array, Array]:
        """The centres and scales of a point's coordinates, for a trend timed by `cycle` steps."""
        tables = [(_TREND, cycle), *[(_SEASON, period) for period in self.periods]]
        tables += [(_REGRESSION, 1.0)] * bool(self.num_features)
        centres = [table[:, 0] + table[:, 1] * math.log(steps) for table, steps in tables]
        centres[0] += _FINE_STEPS * math.log(max(cycle / 12, 1))
        return np.concatenate(centres), np.concatenate([table[:, 2] for table, _ in tables])

    def values(self, points: Array) -> Array:
        """The numbers in the matrices of the members at `points` (G, d), a row for each.

        They are R, the three rates of decay, the entries of Q, and those of the first covariance.
        """
        e = np.exp(np.minimum(np.maximum(points, -_LIMIT), _LIMIT))
        shares = e / (1 + e)
        values, middle = np.zeros((len(points), 4 + 2 * self._width)), 4 + self._width
        decay, noise, start = values[:, 1:4], values[:, 4:middle], values[:, middle:]
        values[:, 0], noise[:, 0] = 1 - shares[:, 0], shares[:, 0]
        decay[:, :2], decay[:, 2] = np.exp(-1 / e[:, 4:6]), 0.99 * shares[:, 6]
        renewed = 1 - decay * decay
        start[:, 1:4] = e[:, 1:4]
        start[:, 3] /= renewed[:, 2]
        noise[:, 1:4] = start[:, 1:4] * renewed
        stop = 4
        for i, pattern in enumerate(self._patterns):
            size, change = e[:, 7 + 4 * i, None], e[:, 8 + 4 * i, None]
            shape, shocks = pattern.covariances(_STEEPEST * shares[:, 9 + 4 * i : 11 + 4 * i].T)
            own = slice(stop, stop := stop + shape.shape[1])
            # A pattern far above the noise need not change faster for that.
            start[:, own], noise[:, own] = shape * size, shocks * (change / (0.1 + 1 / size))
        if self.num_features:
            start[:, -1] = e[:, -1]
        return values

    def parameters(self, values: Array, variances: Array) -> dict[str, Array]:
        """The members' scales of noise and rates of decay, by name, given their own variances."""
        noise = np.sqrt(values[:, 4 + self._slots.diagonal()] * variances[:, None])
        named = {
            "observation_noise_scale": np.sqrt(values[:, 0] * variances),
            "trend/level_scale": noise[:, 0],
            "trend/slope_scale": noise[:, 1],
            "trend/slope_damping": values[:, 1],
            "trend/drift_scale": noise[:, 2],
            "trend/drift_damping": values[:, 2],
            "autoregressive/level_scale": noise[:, 3],
            "autoregressive/coefficient": values[:, 3],
        }
        for name, pattern in zip(list(self.parts)[1:], self._patterns, strict=False):
            # A sine and its cosine together add the variance of one.
            copies = len(pattern.slots) if pattern.by_season else 2
            named[f"{name}/drift_scale"] = np.sqrt(
                (noise[:, self.parts[name]] ** 2).sum(1) / copies
            )
        return named

    def _loadings(self, design: Array) -> list[Term]:
        terms: list[Term] = [(0, 0, -1, 1.0), (0, 3, -1, 1.0)]
        for pattern, own in zip(self._patterns, self._spans[1:], strict=False):
            terms += pattern.loadings(own.start, len(design))
        columns = enumerate(np.ascontiguousarray(design.T), self.n - self.num_features)
        return terms + [(0, j, -1, column) for j, column in columns]

    def filter(self, design: Array) -> LaneFilter:
        """The filter of `values` over the steps of a design (steps, num_features)."""
        if self._cyclic is not None:
            return self._cyclic
        A: list[Term] = [(0, j, -1, 1.0) for j in range(3)] + [(i, i, i, 1.0) for i in (1, 2, 3)]
        pairs = np.argwhere(np.tril(self._slots >= 0)).tolist()
        Q: list[Term] = [(i, j, 4 + int(self._slots[i, j]), 1.0) for i, j in pairs]
        cov: list[Term] = [(i, j, slot + self._width, 1.0) for i, j, slot, _ in Q]
        C, R, level = self._loadings(design), [(0, 0, 0, 1.0)], [(0, 0, -1, 1.0)]
        made = LaneFilter(self.n, A, Q, C, R, cov=cov, diffuse=level)
        if not self.num_features and all([pattern.tabled for pattern in self._patterns]):
            self._cyclic = made
        return made

    def matrices(self, values: Array) -> tuple[Array, Array, Array]:
        """A, Q and the first covariance, each (G, n, n). The level's first variance is left 0."""
        A = np.tile(np.eye(self.n), (len(values), 1, 1))
        A[:, 0, 1:3], A[:, [1, 2, 3], [1, 2, 3]] = 1, values[:, 1:4]
        Q, cov = [values[:, at + self._slots] * (self._slots >= 0) for at in (4, 4 + self._width)]
        return A, Q, cov

    def outputs(self, design: Array, first: int) -> Array:
        """C (steps, n) at the steps of a design (steps, num_features) from `first` on."""
        steps = np.arange(first, len(design))
        C = np.zeros((len(steps), self.n))
        for _, column, _, weight in self._loadings(design):
            j, entry = [x[steps % len(x)] if np.ndim(x) else x for x in (column, weight)]
            C[steps - first, j] = entry
        return C


@functools.lru_cache(maxsize=16)
def family_of(periods: tuple[float, ...], num_features: int) -> Family:
    """The one family of its kind, which many short series share."""
    return Family(periods, num_features)
