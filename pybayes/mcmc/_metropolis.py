"""Metropolis-Hastings steps that tune themselves during a warm-up, and the space they move in.

The warm-up first moves one coordinate at a time, each with a step length of its own, which finds
the posterior even if it is far narrower than the prior. It then seeks the mode, if the density is
exact, and learns the mean and covariance.

From there on a step is either a random walk's, normal with that covariance, or an independence
sampler's, from a Student t of that shape, which forgets the past at once when it is accepted.
After the warm-up nothing is tuned, so the chain has exactly the right stationary distribution.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array
from pybayes.pdfs.adapter import ScipyPdf
from pybayes.pdfs.base import CPdf
from pybayes.pdfs.gamma import GammaPdf, InverseGammaPdf
from pybayes.pdfs.gauss import LogNormPdf
from pybayes.pdfs.product import ProdPdf
from pybayes.pdfs.truncated import TruncatedNormPdf
from pybayes.pdfs.uniform import UniPdf

# From a point to its log density, perhaps a noisy estimate, and whatever else was found on the way.
Density = Callable[[Array], tuple[float, Any]]

# Where the first phases of the warm-up end, as shares of it. While a chain may still be on its way,
# it only walks, and its shape forgets quickly.
_SEARCH, _TRAVEL = 0.2, 0.5
_DOF = 5.0  # of the independent proposal, whose tails should be heavier than the posterior's
_REEVALUATE_EVERY = 10


class Support:
    """A box, with a map onto it from the whole space, so that a random walk meets no walls.

    Parameters
    ----------
    bounds : sequence of (float, float)
        The ends of each coordinate's interval; either may be infinite.
    """

    def __init__(self, bounds: Iterable[tuple[float, float]]) -> None:
        self.bounds = [(float(low), float(high)) for low, high in bounds]

    @staticmethod
    def of(pdf: CPdf) -> Support:
        """Return a box outside which `pdf` is known to be zero.

        A subclass may have another support than its base, so it gets the whole space.
        """
        return Support(_bounds_of(pdf))

    def constrain(self, point: Array) -> tuple[Array, float]:
        """Map a point into the bounds, by exp for one finite end and the logistic curve for two.

        Also returns the log of the Jacobian, which is -inf where rounding lands on an end.
        """
        values, log_jacobian = point.tolist(), 0.0
        for i, (low, high) in enumerate(self.bounds):
            z = values[i]
            if low > -math.inf and high < math.inf:
                odds = math.exp(-abs(z))
                gap = (high - low) * odds / (1 + odds)
                values[i] = high - gap if z > 0 else low + gap
                log_jacobian += math.log(high - low) - abs(z) - 2 * math.log1p(odds)
            elif low > -math.inf or high < math.inf:
                gap = math.exp(z) if z < 709 else math.inf
                values[i] = low + gap if low > -math.inf else high - gap
                log_jacobian += z
            if not low < values[i] < high:
                return point, -math.inf
        return np.array(values), log_jacobian

    def unconstrain(self, values: Array) -> Array:
        """The inverse of `constrain` for rows (N, d); not finite for a value that is not inside."""
        points = values.copy()
        with np.errstate(divide="ignore", invalid="ignore"):
            for i, (low, high) in enumerate(self.bounds):
                if low > -math.inf and high < math.inf:
                    points[:, i] = np.log(values[:, i] - low) - np.log(high - values[:, i])
                elif low > -math.inf or high < math.inf:
                    gaps = values[:, i] - low if low > -math.inf else high - values[:, i]
                    points[:, i] = np.log(gaps)
        return points

    def __reduce__(self) -> tuple[Any, ...]:
        return Support, (self.bounds,)


def _bounds_of(pdf: Any) -> list[tuple[float, float]]:
    kind = type(pdf)
    if kind is ProdPdf:
        return [interval for factor in pdf.factors for interval in _bounds_of(factor)]
    if kind in (UniPdf, TruncatedNormPdf):
        return list(zip(np.ravel(pdf.a).tolist(), np.ravel(pdf.b).tolist(), strict=True))
    if kind in (GammaPdf, InverseGammaPdf, LogNormPdf):
        return [(0.0, math.inf)] * pdf.shape()
    if kind is ScipyPdf and hasattr(pdf.distribution, "support"):
        low, high = [np.broadcast_to(end, pdf.shape()) for end in pdf.distribution.support()]
        return list(zip(low.tolist(), high.tolist(), strict=True))
    return [(-math.inf, math.inf)] * pdf.shape()


class AdaptiveMetropolis:
    """One chain of Metropolis-Hastings steps, whose proposal is tuned during a warm-up.

    Parameters
    ----------
    point : ndarray, (d,)
    evaluated : (float, object)
        What the density gave for `point`.
    steps : ndarray, (d,)
        A first guess at each coordinate's spread.
    warmup : int
    noisy : bool
        Whether the density is an estimate, which differs from call to call.
    """

    def __init__(
        self, point: Array, evaluated: tuple[float, Any], steps: Array, warmup: int, noisy: bool
    ) -> None:
        self.point, (self.log_density, self.found) = point, evaluated
        self.steps, self.warmup, self.noisy = steps.copy(), warmup, noisy
        self.count = 0
        self.searched = int(_SEARCH * warmup)
        self.period = max(10 + 3 * len(point), warmup // 100)  # between changes of shape
        self.history = np.empty((warmup, len(point)))
        self.noise = 0.0  # the variance of the log density's estimate
        self.independent_share = self.independent_rate = 0.0
        self.independent_count = 0
        self._set_shape(point, np.diag(steps))

    def step(self, density: Density, rng: Generator) -> bool:
        """Propose one move, and tell whether it was taken."""
        before, warming = self.point, self.count < self.warmup
        if warming and self.noisy and self.count % _REEVALUATE_EVERY == 0:
            self._reevaluate(density)
        if self.count < self.searched:
            self._coordinate_step(density, rng)
        elif rng.random() < self.independent_share:
            self._independent_step(density, rng, warming)
        else:
            self._random_walk_step(density, rng, warming)
        if warming:
            self.history[self.count] = self.point
        self.count += 1
        if self.count == self.searched:
            self._set_shape(self.point, np.diag(self.steps / 2.38))
            if not self.noisy and self.searched >= 10 * len(self.point) > 10:
                self._find_mode(density)
        elif (
            warming and self.count > self.searched and (self.warmup - self.count) % self.period == 0
        ):
            self._adapt()
        if self.count == self.warmup:
            self.history = self.history[:0].copy()
        return self.point is not before

    def _propose(self, point: Array, log_ratio: float, density: Density, rng: Generator) -> float:
        """Move to `point` or stay, and return what the chance of moving was."""
        log_density, found = density(point)
        if not log_density > -math.inf:
            return 0.0
        chance = math.exp(min(log_density - self.log_density + log_ratio, 0.0))
        if rng.random() < chance:
            self.point, self.log_density, self.found = point, log_density, found
        return chance

    def _coordinate_step(self, density: Density, rng: Generator) -> None:
        i = self.count % len(self.point)
        point = self.point.copy()
        point[i] += self.steps[i] * rng.standard_normal()
        chance = self._propose(point, 0.0, density, rng)
        # The gain stays high, as the step may have many powers of ten to go.
        gain = 2.0 if 2 * self.count < self.searched else 0.7
        self.steps[i] *= math.exp(gain * (chance - self._target_rate(1)))

    def _find_mode(self, density: Density) -> None:
        """Follow a narrow ridge to its top by BFGS, which single coordinates do very slowly."""
        from scipy.optimize import minimize  # slow to import, and few programs need it

        origin, root = self.point, self.root
        cost = functools.partial(self._cost, density, origin, root, self.log_density)
        options = {"maxiter": 10 + 5 * len(origin), "eps": 1e-4, "gtol": 1e-2}
        # A line search may go where there is no model; the walk then goes on from the best point.
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            cov = minimize(cost, np.zeros(len(origin)), method="BFGS", options=options).hess_inv
            if np.isfinite(cov).all():
                self._set_shape(self.point, np.linalg.cholesky(cov).T @ root)

    def _cost(self, density: Density, origin: Array, root: Array, top: float, x: Array) -> float:
        """What `_find_mode` minimises. The chain moves to the best point that it tries."""
        point = origin + x @ root
        log_density, found = density(point)
        if log_density > self.log_density:
            self.point, self.log_density, self.found = point, log_density, found
        return top - log_density if log_density > -math.inf else 1e30

    def _random_walk_step(self, density: Density, rng: Generator, warming: bool) -> None:
        size = len(self.point)
        move = rng.standard_normal(size) @ self.root
        move *= self.scale * 2.38 / math.sqrt(size)
        chance = self._propose(self.point + move, 0.0, density, rng)
        if warming:
            self.walk_count += 1
            excess = chance - self._target_rate(size)
            self.scale *= math.exp(excess / math.sqrt(self.walk_count + 4))

    def _independent_step(self, density: Density, rng: Generator, warming: bool) -> None:
        size = len(self.point)
        there = rng.standard_normal(size) * math.sqrt(_DOF / rng.chisquare(_DOF))
        here = (self.point - self.centre) @ self.whitener
        log_ratio = (_DOF + size) / 2 * math.log((_DOF + there @ there) / (_DOF + here @ here))
        chance = self._propose(self.centre + there @ self.root, log_ratio, density, rng)
        if warming:
            self.independent_count += 1
            memory = min(self.independent_count, 50)
            self.independent_rate += (chance - self.independent_rate) / memory

    def _target_rate(self, size: int) -> float:
        """The best rate of acceptance for a walk in `size` dimensions.

        Noise of variance v lowers it from erfc(l / sqrt(8)) to erfc(sqrt((l^2 + 2 v) / 8)).
        Asking for more would shrink the steps to nothing.
        """
        length = 2.38 - 0.84 / size  # gives 0.44 in one dimension and 0.234 in many
        return max(math.erfc(math.sqrt((length**2 + 2 * self.noise) / 8)), 0.1)

    def _reevaluate(self, density: Density) -> None:
        """Measure the noise, and drop a lucky estimate that would hold the warm-up in place."""
        first, second = density(self.point), density(self.point)
        if min(first[0], second[0]) > -math.inf:
            self.noise += 0.15 * (min(abs(first[0] - second[0]), 5.0) ** 2 / 2 - self.noise)
            self.log_density, self.found = second

    def _adapt(self) -> None:
        """Learn the shape from the later part of the warm-up so far."""
        travelled = int(_TRAVEL * self.warmup)
        first = min(self.count, travelled) - max(4 * self.period, (travelled - self.searched) // 4)
        recent = self.history[max(self.searched, first) : self.count]
        size = len(self.point)
        moves = np.count_nonzero((recent[1:] != recent[:-1]).any(axis=1))
        if moves < 2:
            return
        centre = recent.mean(axis=0)
        # The old shape counts as a few moves, which keeps the new one of full rank.
        trust = moves / (moves + 2 * size + 3)
        seen = (recent - centre) * math.sqrt(trust / len(recent))
        old = self.root * (self.scale * math.sqrt(1 - trust))
        root: Any = np.linalg.qr(np.concatenate([seen, old]), mode="r")
        self._set_shape(centre, root)
        if self.count >= self.warmup and self.independent_count:
            # One accepted independent draw is worth about as many steps as there are dimensions.
            self.independent_share = min(max(2.5 * self.independent_rate, 0.2), 0.8)
        elif self.count >= _TRAVEL * self.warmup:
            self.independent_share = 0.5

    def _set_shape(self, centre: Array, root: Array) -> None:
        self.centre, self.root, self.whitener = centre, root, np.linalg.inv(root)
        self.scale, self.walk_count = 1.0, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _resumed, ({name: getattr(self, name) for name in _FIELDS},)


_FIELDS = (
    *("point", "log_density", "found", "steps", "warmup", "noisy", "count", "searched", "period"),
    *("history", "noise", "independent_share", "independent_rate", "independent_count"),
    *("centre", "root", "whitener", "scale", "walk_count"),
)


def _resumed(fields: dict[str, Any]) -> AdaptiveMetropolis:
    chain = AdaptiveMetropolis.__new__(AdaptiveMetropolis)
    for name, value in fields.items():
        setattr(chain, name, value)
    return chain
