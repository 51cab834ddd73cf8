"""Finding the maximum of the likelihood.

Many starting points are scored in one sweep. From the most promising ones, SciPy's trust-region
Newton method climbs, with every gradient and Hessian from one more sweep.
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

import pybayes.sts.fitting.chart as charts
import pybayes.sts.fitting.parameter as kinds
from pybayes.sts.fitting.chart import Chart, Surface
from pybayes.sts.fitting.problem import Problem
from pybayes.wrappers._numpy import Array

# A search has converged when Newton's step promises less log-likelihood than this.
_GAIN = 1e-6
# Curvature under this is noise of the differences: it takes a move of 10 to change the cost by 0.1.
_FLAT = 2e-3
# With more coordinates than this a Hessian costs so much that BFGS goes first.
_FEW = 7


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
            self.over = self.over or not self.best.cost < before - 1e-3 * _GAIN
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
        costs, better = self._evaluate(x + charts.stencil(len(x)) * steps)
        self.left -= 1
        if np.isfinite(costs).all():
            gradient, hessian = charts.derivatives(costs, steps)
            self._latest = x.copy(), costs[0], gradient, hessian
            if better:
                self._judge(gradient, hessian)
        else:
            self._latest = x.copy(), np.inf, np.ones(len(x)), np.eye(len(x))
        if self.left <= 0:
            self._finish(False, "the search reached max_iterations")
        if better and (self._latest[1] == np.inf or not self.chart.suits(self.best.vector)):
            raise _Stop
        return self._latest

    def _judge(self, gradient: Array, hessian: Array) -> None:
        curvatures, directions = np.linalg.eigh(hessian)
        if len(curvatures) and curvatures[0] < -_FLAT - 1e-7 * curvatures[-1]:
            return
        gain = 0.5 * ((gradient @ directions) ** 2 / np.maximum(curvatures, _FLAT)).sum()
        if gain < _GAIN:
            self._finish(True, "the likelihood is at a maximum")
        if gain < 0.05 and self.best.cost - 2 * gain > self.rival - 0.01:
            self._finish(False, "the search was heading for no better maximum")


def _spread(count: int, size: int) -> Any:
    """Points that fill the unit cube evenly (Roberts's sequence), the same on every machine."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1


def _candidates(surface: Surface, count: int) -> Array:
    """The guess, and then vectors all over the plausible range."""
    cube, scales = _spread(count, len(surface.guess)), surface.scales
    vectors = np.tile(surface.guess, (count, 1))
    if len(scales):
        shares = surface.resolutions[scales] ** cube[1:, scales]
        shares /= shares.max(1, keepdims=True)
        if not surface.concentrated:
            shares *= 0.03 ** _spread(count - 1, 1)
        vectors[1:, scales] = shares * surface.units[scales]
    moved = slice(count // 3 if len(scales) > 1 else 1, None)
    for kind, slot in surface.others:
        if kind == "positive":
            vectors[moved, slot] *= 4 ** (cube[moved, slot] - 0.5)
        elif kind != "real":
            reach = 3.0 / np.sqrt(1 + np.arange(slot.stop - slot.start) // 2)
            vectors[moved, slot] = kinds.constrain(kind, reach * (cube[moved, slot] - 0.5))
    return vectors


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
    if restarts is None:
        restarts = _default_restarts(surface)
    vectors = _candidates(surface, max(4 * problem.size, 4 * restarts + 1))
    costs = surface.costs(vectors)[0]
    if costs.min() == np.inf or surface.count <= problem.size:
        _check_enough(problem, vectors[0])
    if costs.min() == np.inf:
        raise ValueError("y is impossible under the model at every starting value: add noise to it")
    found: list[Optimum] = []
    order = [int(i) for i in np.argsort(costs, kind="stable") if costs[i] < np.inf]
    if 0 in order and (initial or surface.others):
        order.insert(0, order.pop(order.index(0)))
    for i in order[: restarts + 1]:
        rival = min([optimum.cost for optimum in found if optimum.converged], default=np.inf)
        with np.errstate(all="ignore"):
            found.append(_Climb(surface, vectors[i], iterations, rival).run())
        if found[-1].cost > rival - 0.01 and not found[-1].converged:
            found.pop()
        if surface.is_exact(found[-1].vector):
            return found[-1]
    best = min(found, key=lambda optimum: optimum.cost - 10 * _GAIN * optimum.converged)
    return _snap_to_zero(surface, best)


def _check_enough(problem: Problem, vector: Array) -> None:
    """Raise a component's own error if it has one, or else any lack of data."""
    count, seen = int(problem.exact_score(vector[None]).count[0]), int(np.isfinite(problem.y).sum())
    if count < problem.size:
        raise ValueError(
            f"y has too few observations: {seen}, of which {seen - count} go to the initial state "
            f"and {count} are left for {problem.size} free parameters"
        )


def _default_restarts(surface: Surface) -> int:
    shaping = sum([slot.stop - slot.start for kind, slot in surface.others if kind != "real"])
    return min(1 + 2 * shaping, 8)


def covariance(problem: Problem, vector: Array) -> Array:
    """The inverse of the observed information, by the delta method from a chart.

    It is NaN for a scale at zero, and for whatever the data leave without curvature.
    """
    surface = Surface(problem)
    surface.concentrated = False
    chart = Chart(surface, vector)
    inside = np.ones(len(vector), bool)
    inside[surface.scales] = vector[surface.scales] > 0
    result = np.full((len(vector), len(vector)), np.nan)
    size = int(inside.sum())
    if not size:
        return result
    steps = chart.steps(chart.origin)[inside]
    vectors = chart.vectors(
        chart.origin + charts.stencil(size) * steps @ np.eye(len(vector))[inside]
    )
    costs = surface.costs(vectors)[0]
    if not np.isfinite(costs).all():
        return result
    curvatures, directions = np.linalg.eigh(charts.derivatives(costs, steps)[1])
    ahead, behind = vectors[1:].reshape(2, -1, len(vector))[:, :size]
    responses = directions.T @ ((ahead - behind) / (2 * steps[:, None]))
    curved = curvatures > _FLAT
    lengths = np.linalg.norm(responses, axis=0)
    known = inside & (np.linalg.norm(responses[~curved], axis=0) < 1e-2 * lengths)
    for kind, slot in surface.others:
        if kind == "invertible" and np.abs(kinds.to_partials(-vector[slot])).max() > 1 - 1e-4:
            known[slot] = False  # on the boundary, like a scale at zero
    spread = responses[curved] / np.sqrt(curvatures[curved, None])
    return np.where(np.outer(known, known), spread.T @ spread, result)
