"""Finding the maximum of the likelihood.

Many starting points are scored in one sweep. From the most promising ones, SciPy's trust-region
Newton method climbs, with every gradient and Hessian from one more sweep.
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

import pybayes.sts.fitting.chart as charts
import pybayes.sts.fitting.starting as starting
from pybayes._core.types import Array
from pybayes.sts.fitting.chart import Chart, Surface
from pybayes.sts.fitting.problem import Problem

# A search has converged when Newton's step promises less log-likelihood than this.
_GAIN = 1e-6
# With more coordinates than this a Hessian costs so much that BFGS goes first.
_FEW = 7
# Maxima whose log-likelihoods differ by less than this are as good as each other.
_SAME = 1e-3

IMPOSSIBLE = "y is impossible under the model, or overflows it: does the model lack noise?"


class Optimum(NamedTuple):
    """Where a search ended."""

    vector: Array
    cost: float
    converged: bool
    message: str


class _Stop(Exception):
    """Ends a call to SciPy, whose own tests know neither the gain nor when a chart is spent."""


class _Climb:
    """One search, which remembers the best point that it has seen."""

    def __init__(self, surface: Surface, vector: Array, iterations: int, rival: float) -> None:
        self.surface, self.left, self.rival = surface, iterations, rival
        self.best = Optimum(vector, np.inf, False, "the search stalled short of a maximum")
        self.over = False
        self.careful = bool(surface.others)  # coefficients make ridges, which need exact Hessians
        self._latest: tuple[Any, ...] = (None,)

    def run(self) -> Optimum:
        from scipy.optimize import minimize

        self.chart = Chart(self.surface, self.best.vector)
        if len(self.chart.origin) > _FEW:
            options = {"maxiter": self.left, "gtol": 1e-2}
            with contextlib.suppress(_Stop):
                minimize(self._slope, self.chart.origin, jac=True, method="BFGS", options=options)
        while not self.over:
            before = self.best.cost
            self.chart, self._latest = Chart(self.surface, self.best.vector), (None,)
            with contextlib.suppress(_Stop, np.linalg.LinAlgError):
                self._expand(self.chart.origin)
                minimize(
                    lambda x: self._expand(x)[1],
                    self.chart.origin,
                    method="trust-exact",
                    jac=lambda x: self._expand(x)[2],
                    hess=lambda x: self._expand(x)[3],
                    options={"gtol": 0.0, "maxiter": 15},
                )
            if not self.best.cost < before - 1e-3 * _GAIN:
                self.over, self.careful = self.over or self.careful, True
        return self.best

    def _evaluate(self, xs: Array) -> tuple[Array, bool]:
        """The costs, and whether the first point is the best so far."""
        vectors = self.chart.vectors(xs)
        costs, factors = self.surface.costs(vectors)
        better = bool(costs[0] < self.best.cost + 1e-3 * _GAIN)
        if better:
            vectors[0, self.surface.scales] *= factors[0]
            self.best = self.best._replace(vector=vectors[0], cost=float(costs[0]))
            if self.surface.is_exact(vectors[0]):
                self._finish(False, "the model fits the data exactly, so there is no maximum")
        return costs, better

    def _finish(self, converged: bool, message: str) -> None:
        self.best, self.over = self.best._replace(converged=converged, message=message), True
        raise _Stop

    def _slope(self, x: Array) -> tuple[float, Array]:
        steps = 1e-3 * self.chart.steps(x)
        costs = self._evaluate(np.vstack([x, x + np.diag(steps)]))[0]
        if not np.isfinite(costs).all():
            raise _Stop
        return costs[0], (costs[1:] - costs[0]) / steps

    def _expand(self, x: Array) -> tuple[Any, ...]:
        """x, and the cost with its gradient and Hessian there."""
        if np.array_equal(x, self._latest[0]):
            return self._latest
        steps = self.chart.steps(x)
        costs, better = self._evaluate(x + charts.stencil(len(x), self.careful) * steps)
        self.left -= 1
        if np.isfinite(costs).all():
            gradient, hessian = charts.derivatives(costs, steps)
            curvatures, directions = np.linalg.eigh(hessian)
            if len(x) and curvatures[0] < -charts.FLAT - 1e-7 * curvatures[-1]:
                # SciPy finds no step from a saddle, such as a scale of zero, unless it is tilted.
                down = directions[:, 0]
                gradient = gradient + np.copysign(1e-3 * curvatures[0], gradient @ down) * down
            elif better:
                move = directions @ (gradient @ directions / np.maximum(curvatures, charts.FLAT))
                self._judge(x - move, 0.5 * gradient @ move)
            self._latest = x.copy(), costs[0], gradient, hessian
        else:
            self._latest = x.copy(), np.inf, np.ones(len(x)), np.eye(len(x))
        if self.left <= 0:
            self._finish(False, "the search reached max_iterations")
        if better and (self._latest[1] == np.inf or not self.chart.suits(self.best.vector)):
            raise _Stop
        return self._latest

    def _judge(self, target: Array, gain: float) -> None:
        """End the search if Newton's step, to `target`, promises too small a `gain`."""
        cost = self.best.cost
        if gain < 0.05 and cost - 2 * gain > self.rival - _SAME:
            self._finish(False, "the search was heading for no better maximum")
        # This near, a last step that gains what it promised needs no derivatives to confirm it.
        if gain < 200 * _GAIN:
            gained = cost - self._evaluate(target[None])[0][0]
            if gain < _GAIN or abs(gained - gain) < 0.02 * gain:
                self._finish(True, "the likelihood is at a maximum")


def _snap_to_zero(surface: Surface, optimum: Optimum) -> Optimum:
    """Make exactly zero the scales that the search has brought next to it."""
    shares = surface.shares(optimum.vector)
    small = surface.scales[shares < surface.resolutions[surface.scales] * shares.max(initial=0)]
    if not len(small):
        return optimum
    trials = np.tile(optimum.vector, (len(small) + 1, 1))
    trials[np.arange(len(small)), small] = trials[-1, small] = 0
    costs = surface.costs(trials)[0]
    harmless = costs <= optimum.cost + _GAIN
    vector = optimum.vector.copy()
    vector[small if harmless[-1] else small[harmless[:-1]]] = 0
    return optimum._replace(vector=vector)


def maximise(problem: Problem, initial: dict[str, Any], restarts: Any, iterations: int) -> Optimum:
    """The best of several searches; `initial` holds values by name for the first to start from."""
    surface = Surface(problem)
    for parameter, slot in zip(problem.free, problem.slots, strict=True):
        surface.guess[slot] = initial.get(parameter.name, surface.guess[slot])
    if not problem.size:
        return Optimum(surface.guess, np.nan, True, "no parameter is free")
    probing = restarts != 0 and len(surface.scales) > 1
    restarts = starting.default_restarts(surface) if restarts is None else restarts
    spare = min(1500 // len(problem.y), 32)  # short series cost little, and have more maxima
    vectors = starting.candidates(surface, max(2 * problem.size, 4 * restarts + 1, spare))
    costs = surface.costs(vectors)[0]
    if costs.min() == np.inf or surface.count <= problem.size:
        _check_enough(problem, vectors[0])
    if costs.min() == np.inf:
        raise ValueError(IMPOSSIBLE)
    order = [int(i) for i in np.argsort(costs, kind="stable") if costs[i] < np.inf]
    if 0 in order and (initial or surface.others):
        order.insert(0, order.pop(order.index(0)))

    best = Optimum(vectors[0], np.inf, False, "")
    for tries, i in enumerate(order):
        if tries > (restarts if best.converged else restarts + 2) or surface.is_exact(best.vector):
            break
        best = _improved(surface, best, vectors[i], iterations)
    if surface.is_exact(best.vector):
        return best
    for vector in starting.other_hills(surface, best.vector, best.cost) if probing else ():
        best = _improved(surface, best, vector, iterations)
    return _snap_to_zero(surface, best)


def _improved(surface: Surface, best: Optimum, start: Array, iterations: int) -> Optimum:
    """The better of `best` and the end of one more search."""
    with np.errstate(all="ignore"):
        found = _Climb(surface, start, iterations, best.cost if best.converged else np.inf).run()
    # A search that was given up may be a little ahead of the one whose maximum it was nearing.
    return min(best, found, key=lambda optimum: optimum.cost - _SAME * optimum.converged)


def _check_enough(problem: Problem, vector: Array) -> None:
    """Raise a component's own error if it has one, or else any lack of data."""
    count, seen = int(problem.exact_score(vector[None]).count[0]), int(np.isfinite(problem.y).sum())
    if count < problem.size:
        raise ValueError(
            f"y has too few observations: {seen}, of which {seen - count} go to the initial state "
            f"and {count} are left for {problem.size} free parameters"
        )
