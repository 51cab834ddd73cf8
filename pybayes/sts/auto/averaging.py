"""Weighing the members of a family, and the Box-Cox powers, by how well they predict a series."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

import pybayes.sts.fitting.box_cox as box_cox
from pybayes._core.types import Array
from pybayes.sts.auto.calibration import Calibration, Member, Residuals, calibrate
from pybayes.sts.auto.family import DRIFT, MOVING, Family

_POWERS = np.array([0.0, 0.25, 0.5, 1.0])
_LOG_POWER_PRIOR = np.log([0.2, 0.4, 0.35, 0.05])
_INTERMITTENT = 0.1  # with a larger share of zeros the mean matters, so nothing is transformed
# With a still larger one the values are mostly noise, so the trend's log variances are lower.
_SPORADIC, _STEADIER = 0.3, 4.0
# A positive series drifts by about this share of itself in a cycle, however noisy it is.
_GROWTH = 0.08

# A Korobov lattice of 60 points, which stratifies every coordinate.
_MODULUS, _GENERATOR = 61, 10
_ENOUGH_MEMBERS = 3.0  # the effective number that ends the refinement
_MOST_ROUNDS = 8
_ELITE = 16  # the best members so far, around which the next round is laid
_LEAST_WEIGHT = 0.01

_WINDOW = 2000  # the latest observations, by which the members are weighed
_MEMBER_STEPS = 400_000  # what a pass over a long series may cost, in members times steps
# No member is the truth, so T observations count as only 3 sqrt(T), but as no less than a share.
_TRUST, _LEAST_TRUST = 3.0, 0.15
_ROUNDING = 1e-28  # the variance that is left of a transformed series that a member fits exactly


class Transform(NamedTuple):
    """The Box-Cox transform of (y + shift) / unit, which is free of the data's units."""

    power: float
    shift: float
    unit: float
    floor: float
    """No value comes back lower: 0 for a series that is never negative, or else -inf."""
    positive: bool
    """Whether the series is positive, but for a few zeros, so that its ratios have a meaning."""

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
    calibration: Calibration
    log_likelihood: float
    """The members' weighted mean, in the data's units."""
    converged: bool
    """Whether the points resolve the posterior."""


def _transforms(observed: Array) -> list[Transform]:
    ordered = np.sort(observed)
    low, middle, high = ordered[[0, len(ordered) // 2, -1]].tolist()
    if low < 0 or low == high or ordered[int(_INTERMITTENT * len(ordered))] == 0:
        unit = high - low or abs(middle) or 1.0
        return [Transform(1.0, unit - middle, unit, -math.inf if low < 0 else 0.0, False)]
    shift = 0.0 if low else 0.1 * middle
    return [Transform(power, shift, middle + shift, 0.0, True) for power in _POWERS.tolist()]


@functools.lru_cache(maxsize=16)
def _lattice(dimensions: int) -> Array:
    """Even points (60, dimensions) of the standard logistic distribution."""
    multipliers = [pow(_GENERATOR, j, _MODULUS) for j in range(dimensions)]
    ranks = np.outer(np.arange(1, _MODULUS), multipliers) % _MODULUS
    return np.log(ranks / (_MODULUS - ranks))


def _log_density(points: Array, centre: Array, scale: Array) -> Array:
    """Of independent logistic coordinates."""
    z = np.abs(points - centre) / scale
    return -(z + 2 * np.log1p(np.exp(-z))).sum(1) - np.log(scale).sum()


@functools.lru_cache(maxsize=64)
def _first_round(family: Family, cycle: float, sporadic: bool) -> tuple[Array, ...]:
    """The prior's centre and scale, and its points with their values."""
    centre, scale = family.prior(cycle)
    centre[:MOVING] -= _STEADIER * sporadic
    points = centre + scale * _lattice(len(centre))
    return centre, scale, points, family.values(points)


class _Evidence:
    """The latest stretch of a series under each transform, ready to score members."""

    def __init__(self, family: Family, y: Array, design: Array) -> None:
        steps = (y == y).nonzero()[0]
        self.transforms = _transforms(y[steps])
        self.first = int(steps[-_WINDOW]) if len(steps) > _WINDOW else 0
        steps, self.filter = steps[-_WINDOW:], family.filter(design)
        window = y[self.first : steps[-1] + 1]
        self.ys = np.array([transform.forward(window) for transform in self.transforms])
        # The first observation only places the level.
        self.steps, self.count = steps[1:], len(steps) - 1
        self.cycle = max([1.0, self.count // 40, *family.periods])
        self.sporadic = bool(np.count_nonzero(window == 0) > _SPORADIC * len(steps))
        self.log_slopes: Any = self.count * math.log(self.transforms[0].unit)
        if len(self.ys) > 1:
            self.log_slopes += (1 - _POWERS) * self.ys[0, self.steps - self.first].sum()

    def score(self, points: Array, values: Array) -> Array:
        """(3, G, powers): log-likelihoods, log posterior weights, and the best scales."""
        run = self.filter.run(values, self.ys, self.first)
        scales = run.squares / self.count + _ROUNDING
        logs = np.log(scales)
        costs = self.count * (logs + math.log(2 * math.pi * math.e)) + run.log_det[:, None]
        likelihoods = np.fmax(-0.5 * costs - self.log_slopes, -np.inf)
        weights = min(max(_TRUST / math.sqrt(self.count), _LEAST_TRUST), 1.0) * likelihoods
        if len(self.ys) > 1:
            # A Cauchy prior on the logarithm of the drift's own variance.
            excess = logs + (points[:, DRIFT, None] - 2 * math.log(_GROWTH / self.cycle))
            weights += _LOG_POWER_PRIOR - np.fmin(np.log1p(0.25 * excess**2), np.inf)
        return np.array([likelihoods, weights, scales])


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _sample(family: Family, evidence: _Evidence) -> tuple[Array, Array, Array, bool]:
    """Points, their scores and log weights (G, powers), and whether they resolve the posterior.

    This is importance sampling from the prior. While a few points hold all the weight, a further
    round is laid around the best ones, and all rounds together count as one sample of a mixture.
    """
    centre, scale, points, values = _first_round(family, evidence.cycle, evidence.sporadic)
    scores, proposals = evidence.score(points, values), [(centre, scale)]
    log_weights = scores[1]
    while True:
        weights = _normalised(log_weights)
        exact = scores[2].min() < 2 * _ROUNDING
        converged = exact or (weights.sum(1) ** 2).sum() * _ENOUGH_MEMBERS < 1
        if converged or len(proposals) == _MOST_ROUNDS:
            return points, scores, log_weights, bool(converged)
        heights = scores[1].max(1) + _log_density(points, *proposals[0])
        elite = points[np.argsort(-heights, kind="stable")[:_ELITE]]
        ranks = np.log((_ELITE + 0.5) / np.arange(1, _ELITE + 1))
        centre = ranks @ elite / ranks.sum()
        scale = 0.45 * elite.std(0) + 0.2 * scale
        more = centre + scale * np.roll(_lattice(len(centre)), len(proposals), 1)
        proposals.append((centre, scale))
        points = np.concatenate([points, more])
        scores = np.concatenate([scores, evidence.score(more, family.values(more))], 1)
        densities = np.array([_log_density(points, *proposal) for proposal in proposals])
        log_weights = scores[1] + (densities[0] - np.logaddexp.reduce(densities))[:, None]


def weigh(family: Family, y: Array, design: Array) -> tuple[Ensemble, Residuals]:
    """The posterior given y (T,), with two observations or more, and a standardised design.

    The best member's residuals come back too.
    """
    evidence = _Evidence(family, y, design)
    points, scores, log_weights, converged = _sample(family, evidence)
    powers = _POWERS[-len(evidence.transforms) :]
    chosen = np.abs(powers - _normalised(log_weights).sum(0) @ powers).argmin()
    weights = _normalised(log_weights[:, chosen])
    kept = np.argsort(-weights, kind="stable")[: max(_MEMBER_STEPS // len(y), 8)]
    kept = kept[weights[kept] >= min(_LEAST_WEIGHT, weights.max())]
    weights = weights[kept] / weights[kept].sum()
    likelihood, variances = float(weights @ scores[0, kept, chosen]), scores[2, kept, chosen]
    transform, best = evidence.transforms[chosen], family.values(points[kept[:1]])
    member = Member(evidence.filter, best, evidence.ys[chosen], evidence.first)
    found = member.residuals(evidence.steps)
    relative = float(found.variances[-1] * variances[0]) if transform.positive else None
    members = points[kept], weights, variances, calibrate(member, found, relative)
    return Ensemble(transform, *members, likelihood, converged), found
