"""Weighing the members of a family, and the Box-Cox powers, by how well they predict a series."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

import pybayes.sts.fitting.box_cox as box_cox
from pybayes._core.types import Array
from pybayes.sts.auto.family import Family

_POWERS = np.array([0.0, 0.25, 0.5, 1.0])
_POWER_PRIOR = np.array([0.2, 0.38, 0.37, 0.05])
_INTERMITTENT = 0.1  # with a larger share of zeros the mean matters, so nothing is transformed

# A Korobov lattice of 96 points, which stratifies every coordinate.
_MODULUS, _GENERATOR = 97, 13
_ENOUGH_MEMBERS = 3.0  # the effective number that ends the refinement
_MOST_ROUNDS = 8
_ELITE = 16  # the best members so far, around which the next round is laid
_LEAST_WEIGHT = 0.003

_WINDOW = 2000  # the latest observations, by which the members are weighed
_MEMBER_STEPS = 400_000  # what a pass over a long series may cost, in members times steps
# No member is the truth, so the evidence of T observations is tempered by a * (T / 50)^-b, and a
# share of it is weighted by the square of its time.
_TEMPER, _TEMPER_FALL, _RECENT = 0.45, 0.28, 0.65
_ROUNDING = 1e-28  # the variance that is left of a transformed series that a member fits exactly


class Transform(NamedTuple):
    """The Box-Cox transform of (y + shift) / unit, which is free of the data's units."""

    power: float
    shift: float
    unit: float
    floor: float
    """No value comes back lower: 0 for a series that is never negative, or else -inf."""

    def forward(self, y: Array) -> Array:
        ratio = (y + self.shift) / self.unit
        return ratio - 1 if self.power == 1 else box_cox.forward(ratio, self.power)

    def inverse(self, z: Array) -> Array:
        ratio = 1 + z if self.power == 1 else box_cox.inverse(z, self.power)
        return np.maximum(self.unit * ratio - self.shift, self.floor)

    def slope(self, y: Array) -> Array:
        """The derivative of `inverse` where it gives y."""
        return self.unit * ((y + self.shift) / self.unit) ** (1 - self.power)

    def variances(self, means: Array, variances: Array) -> Array:
        """Those of y, for normal z."""
        if self.power < 1:
            variances = box_cox.moments(means, variances, self.power)[1]
        return self.unit * variances * self.unit


class Ensemble(NamedTuple):
    """The G members that carry the posterior, the heaviest first."""

    transform: Transform
    points: Array
    """(G, d)."""
    weights: Array
    """(G,), with a sum of 1."""
    variances: Array
    """(G,): the scale of which each member's variances are multiples."""
    freedom: float
    """The degrees of freedom of the predictive t distribution."""
    doubt: float
    """How fast forecasts spread beyond what the members expect: see `widening`."""
    log_likelihood: float
    """The members' weighted mean, in the data's units."""
    converged: bool
    """Whether the points resolve the posterior."""

    def widening(self, steps: int) -> Array:
        """The factors on the variances of a forecast, for changes that the past has not shown."""
        return 1 + self.doubt * np.sqrt(np.arange(1, steps + 1))


def _transforms(observed: Array) -> list[Transform]:
    ordered = np.sort(observed)
    low, middle, high = ordered[[0, len(ordered) // 2, -1]].tolist()
    if low < 0 or low == high or ordered[int(_INTERMITTENT * len(ordered))] == 0:
        unit = high - low or abs(middle) or 1.0
        return [Transform(1.0, unit - middle, unit, -math.inf if low < 0 else 0.0)]
    shift = 0.0 if low else 0.1 * middle
    return [Transform(power, shift, middle + shift, 0.0) for power in _POWERS.tolist()]


@functools.lru_cache(maxsize=16)
def _lattice(dimensions: int) -> Array:
    """Even points (96, dimensions) of the standard logistic distribution."""
    multipliers = [pow(_GENERATOR, j, _MODULUS) for j in range(dimensions)]
    ranks = np.outer(np.arange(1, _MODULUS), multipliers) % _MODULUS
    return np.log(ranks / (_MODULUS - ranks))


def _log_density(points: Array, centre: Array, scale: Array) -> Array:
    """Of independent logistic coordinates."""
    z = np.abs(points - centre) / scale
    return -(z + 2 * np.log1p(np.exp(-z))).sum(1) - np.log(scale).sum()


@functools.lru_cache(maxsize=64)
def _first_round(family: Family, cycle: float) -> tuple[Array, Array, Array, Array]:
    """The prior's centre and scale, and its points with their values."""
    centre, scale = family.prior(cycle)
    points = centre + scale * _lattice(len(centre))
    return centre, scale, points, family.values(points)


class _Evidence:
    """The latest stretch of a series under each transform, ready to score members."""

    def __init__(self, family: Family, y: Array, design: Array) -> None:
        steps = np.flatnonzero(y == y)
        self.transforms = _transforms(y[steps])
        self.first = int(steps[-_WINDOW]) if len(steps) > _WINDOW else 0
        steps, self.filter = steps[-_WINDOW:], family.filter(design)
        window = y[self.first : steps[-1] + 1]
        self.ys = np.array([transform.forward(window) for transform in self.transforms])
        # The first observation only places the level.
        self.count = len(steps) - 1
        self.scored = steps[1:] - self.first - 1 if len(steps) < len(window) else slice(None)
        self.targets = self.ys[:, 1:][:, self.scored]

        recency = np.arange(1.0, len(steps)) ** 2
        self.shares = np.full((self.count, 2), 1 / self.count)  # even, and favouring the recent
        self.shares[:, 1] += _RECENT * (recency / recency.sum() - 1 / self.count)
        self.log_slopes = np.full((len(self.ys), 2), math.log(self.transforms[0].unit))
        self.log_prior = np.zeros(1)
        if len(self.ys) > 1:
            self.log_slopes += np.outer(1 - _POWERS, self.targets[0] @ self.shares)
            self.log_prior = np.log(_POWER_PRIOR)
        self.best, self.errors = -math.inf, np.empty(0)

    def score(self, values: Array) -> Array:
        """(3, G, powers): log-likelihoods, log posterior weights, and the recent variances.

        `errors` keeps the sizes of the scaled one-step errors of the best member so far.
        """
        run = self.filter.run(values, self.ys, self.first, keep=self.ys.shape[1] - 1)
        squares, variances = run.predictions[..., self.scored], run.variances[:, self.scored]
        squares -= self.targets
        squares *= squares
        scales = squares @ (self.shares / variances[..., None]) + _ROUNDING
        costs = (
            0.5 * (np.log(scales) + (np.log(variances) @ self.shares)[:, None]) + self.log_slopes
        )
        costs[costs != costs] = np.inf
        temper = min(_TEMPER * (self.count / 50) ** -_TEMPER_FALL, 1.0)
        likelihoods = -self.count * (costs[..., 0] + 0.5 * math.log(2 * math.pi * math.e))
        weights = self.log_prior - temper * self.count * costs[..., 1]
        member, power = divmod(int(weights.argmax()), len(self.ys))
        if weights[member, power] > self.best:
            self.best = weights[member, power]
            self.errors = np.sqrt(squares[member, power] / variances[member])
        return np.array([likelihoods, weights, scales[..., 1]])


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def weigh(family: Family, y: Array, design: Array) -> tuple[Ensemble, Array]:
    """The posterior given y (T,), with two observations or more, and a standardised design.

    This is importance sampling from the prior. While a few points hold all the weight, a further
    round is laid around the best ones, and all rounds together count as one sample of a mixture.
    The best member's scaled one-step errors come back too, without their signs.
    """
    evidence = _Evidence(family, y, design)
    cycle = max([1.0, evidence.count // 40, *family.periods])
    centre, scale, points, values = _first_round(family, cycle)
    scores, proposals = evidence.score(values), [(centre, scale)]
    log_weights = scores[1]
    while True:
        weights = _normalised(log_weights)
        exact = scores[2].min() < 2 * _ROUNDING
        converged = exact or (weights.sum(1) ** 2).sum() * _ENOUGH_MEMBERS < 1
        if converged or len(proposals) == _MOST_ROUNDS:
            break
        heights = scores[1].max(1) + _log_density(points, *proposals[0])
        elite = points[np.argsort(-heights, kind="stable")[:_ELITE]]
        ranks = np.log((_ELITE + 0.5) / np.arange(1, _ELITE + 1))
        centre = ranks @ elite / ranks.sum()
        scale = 0.45 * elite.std(0) + 0.2 * scale
        more = centre + scale * np.roll(_lattice(len(centre)), len(proposals), 1)
        proposals.append((centre, scale))
        points = np.concatenate([points, more])
        scores = np.concatenate([scores, evidence.score(family.values(more))], 1)
        densities = np.array([_log_density(points, *proposal) for proposal in proposals])
        log_weights = scores[1] + (densities[0] - np.logaddexp.reduce(densities))[:, None]

    powers = _POWERS[-weights.shape[1] :]
    chosen = np.abs(powers - weights.sum(0) @ powers).argmin()
    weights = _normalised(log_weights[:, chosen])
    kept = np.argsort(-weights, kind="stable")[: max(_MEMBER_STEPS // len(y), 8)]
    kept = kept[weights[kept] >= min(_LEAST_WEIGHT, weights.max())]
    weights = weights[kept] / weights[kept].sum()
    likelihood, variances = float(weights @ scores[0, kept, chosen]), scores[2, kept, chosen]
    transform = evidence.transforms[chosen]
    return Ensemble(
        transform, points[kept], weights, variances, 8.0, 0.1, likelihood, bool(converged)
    ), evidence.errors
