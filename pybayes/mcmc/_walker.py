"""Metropolis-Hastings steps that tune themselves during a warm-up.

The warm-up first moves one coordinate at a time, each with a step length of its own, which finds
the posterior even if it is far narrower than the prior. It then climbs, if the density is exact,
and learns the mean and covariance.

From there on a step is either a *walk*, a normal step with that covariance, or a *leap* to an
independent draw from a Student t of that shape, which forgets the past at once when it is taken.
After the warm-up nothing is tuned, so the chain has exactly the right stationary distribution.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array

# From a point to its log density, perhaps a noisy estimate, and whatever else was found on the way.
Density = Callable[[Array], tuple[float, Any]]

# Where the first phases of the warm-up end, as shares of it. While a chain may still be on its way,
# it only walks, and its shape forgets quickly.
_SEARCH, _TRAVEL = 0.2, 0.5
_DOF = 5.0  # of the leaps, whose tails should be heavier than the posterior's
_RESCORE_EVERY = 10


class Walker:
    """The state of one chain.

    Parameters
    ----------
    point : ndarray, (d,)
    scored : (float, object)
        What the density gave for `point`.
    steps : ndarray, (d,)
        A first guess at each coordinate's spread.
    warmup : int
    noisy : bool
        Whether the density is an estimate, which differs from call to call.
    """

    def __init__(
        self, point: Array, scored: tuple[float, Any], steps: Array, warmup: int, noisy: bool
    ) -> None:
        self.point, (self.log_density, self.found) = point, scored
        self.steps, self.warmup, self.noisy = steps.copy(), warmup, noisy
        self.count = 0
        self.searched = int(_SEARCH * warmup)
        self.period = max(10 + 3 * len(point), warmup // 100)  # between changes of shape
        self.history = np.empty((warmup, len(point)))
        self.noise = 0.0  # the variance of the log density's estimate
        self.leap_share = self.leap_success = 0.0
        self.leaps = 0
        self._set_shape(point, np.diag(steps))

    def step(self, density: Density, rng: Generator) -> bool:
        """Propose one move, and tell whether it was taken."""
        before, warming = self.point, self.count < self.warmup
        if warming and self.noisy and self.count % _RESCORE_EVERY == 0:
            self._rescore(density)
        if self.count < self.searched:
            self._search(density, rng)
        elif rng.random() < self.leap_share:
            self._leap(density, rng, warming)
        else:
            self._walk(density, rng, warming)
        if warming:
            self.history[self.count] = self.point
        self.count += 1
        if self.count == self.searched:
            self._set_shape(self.point, np.diag(self.steps / 2.38))
            if not self.noisy and self.searched >= 10 * len(self.point) > 10:
                self._climb(density)
        elif (
            warming and self.count > self.searched and (self.warmup - self.count) % self.period == 0
        ):
            self._refit()
        if self.count == self.warmup:
            self.history = self.history[:0].copy()
        return self.point is not before

    def _offer(self, point: Array, log_ratio: float, density: Density, rng: Generator) -> float:
        """Move to `point` or stay, and return what the chance of moving was."""
        log_density, found = density(point)
        if not log_density > -math.inf:
            return 0.0
        chance = math.exp(min(log_density - self.log_density + log_ratio, 0.0))
        if rng.random() < chance:
            self.point, self.log_density, self.found = point, log_density, found
        return chance

    def _search(self, density: Density, rng: Generator) -> None:
        i = self.count % len(self.point)
        point = self.point.copy()
        point[i] += self.steps[i] * rng.standard_normal()
        chance = self._offer(point, 0.0, density, rng)
        # The gain stays high, as the step may have many powers of ten to go.
        gain = 2.0 if 2 * self.count < self.searched else 0.7
        self.steps[i] *= math.exp(gain * (chance - self._wanted(1)))

    def _climb(self, density: Density) -> None:
        """Follow a narrow ridge to its top by BFGS, which single coordinates do very slowly."""
        from scipy.optimize import minimize  # slow to import, and few programs need it

        origin, root, top = self.point, self.root, self.log_density

        def cost(x: Array) -> float:
            point = origin + x @ root
            log_density, found = density(point)
            if log_density > self.log_density:
                self.point, self.log_density, self.found = point, log_density, found
            return top - log_density if log_density > -math.inf else 1e30

        options = {"maxiter": 10 + 5 * len(origin), "eps": 1e-4, "gtol": 1e-2}
        # A line search may go where there is no model; the walk then goes on from the best point.
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            cov = minimize(cost, np.zeros(len(origin)), method="BFGS", options=options).hess_inv
            if np.isfinite(cov).all():
                self._set_shape(self.point, np.linalg.cholesky(cov).T @ root)

    def _walk(self, density: Density, rng: Generator, warming: bool) -> None:
        size = len(self.point)
        move = rng.standard_normal(size) @ self.root
        move *= self.stretch * 2.38 / math.sqrt(size)
        chance = self._offer(self.point + move, 0.0, density, rng)
        if warming:
            self.walks += 1
            self.stretch *= math.exp((chance - self._wanted(size)) / math.sqrt(self.walks + 4))

    def _leap(self, density: Density, rng: Generator, warming: bool) -> None:
        size = len(self.point)
        there = rng.standard_normal(size) * math.sqrt(_DOF / rng.chisquare(_DOF))
        here = (self.point - self.centre) @ self.whitener
        log_ratio = (_DOF + size) / 2 * math.log((_DOF + there @ there) / (_DOF + here @ here))
        chance = self._offer(self.centre + there @ self.root, log_ratio, density, rng)
        if warming:
            self.leaps += 1
            self.leap_success += (chance - self.leap_success) / min(self.leaps, 50)

    def _wanted(self, size: int) -> float:
        """The best rate of acceptance for a walk in `size` dimensions.

        Noise of variance v lowers it from erfc(l / sqrt(8)) to erfc(sqrt((l^2 + 2 v) / 8)).
        Asking for more would shrink the steps to nothing.
        """
        length = 2.38 - 0.84 / size  # gives 0.44 in one dimension and 0.234 in many
        return max(math.erfc(math.sqrt((length**2 + 2 * self.noise) / 8)), 0.1)

    def _rescore(self, density: Density) -> None:
        """Measure the noise, and drop a lucky estimate that would hold the warm-up in place."""
        first, second = density(self.point), density(self.point)
        if min(first[0], second[0]) > -math.inf:
            self.noise += 0.15 * (min(abs(first[0] - second[0]), 5.0) ** 2 / 2 - self.noise)
            self.log_density, self.found = second

    def _refit(self) -> None:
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
        old = self.root * (self.stretch * math.sqrt(1 - trust))
        root: Any = np.linalg.qr(np.concatenate([seen, old]), mode="r")
        self._set_shape(centre, root)
        if self.count >= self.warmup and self.leaps:
            # One leap that is taken is worth about as many walks as there are dimensions.
            self.leap_share = min(max(2.5 * self.leap_success, 0.2), 0.8)
        elif self.count >= _TRAVEL * self.warmup:
            self.leap_share = 0.5

    def _set_shape(self, centre: Array, root: Array) -> None:
        self.centre, self.root, self.whitener = centre, root, np.linalg.inv(root)
        self.stretch, self.walks = 1.0, 0
