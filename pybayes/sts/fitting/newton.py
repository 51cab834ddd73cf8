"""The negative log-likelihood in unconstrained coordinates, and Newton's method on it.

A *point* is a parameter vector before `constraints.constrain`. An iteration takes two sweeps: one
for the gradient and Hessian by differences, and one that tries the steps of eight trust regions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import pybayes.sts.fitting.constraints as constraints
import pybayes.wrappers._lanes as _lanes
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array
from pybayes.sts.fitting.constraints import Layout

# A search has converged when Newton's step promises less log-likelihood than this.
GAIN = 1e-6
# Maxima whose log-likelihoods differ by less than this are as good as each other.
SAME = 1e-3
# Curvature under this is noise of the differences: it takes a move of 10 to change the cost by 0.1.
FLAT = 2e-3
# The step of the differences, unless the curvature would raise the cost by over half of _RISE.
_STEP, _RISE = 1e-3, 1e-3
# Points that differ by less than this in every entry lie under one maximum.
_NEAR = 0.3
# The radii that an iteration tries, as multiples of the length of Newton's step.
_RADII = (2.0, 1.4, 1.0, 0.7, 0.4, 0.2, 0.06, 0.01)

CONVERGED = "the likelihood is at a maximum"
EXACT = "the model fits the data exactly, so there is no maximum"
_GIVEN_UP = "the search was heading for no better maximum"


class Objective:
    """The cost of points, with a factor common to all scales at its best if `concentrated`.

    Parameters
    ----------
    evaluate : callable
        As `Problem.evaluate`.
    layout : list of (kind, start, length)
    units, resolutions : list of float
        The fields of the parameters' `Guess`, entry by entry.
    concentrated : bool
        That factor has a closed form, provided that no noise has a fixed size other than zero.
    floor : float
        Data that the model fits exactly have no best scale. This keeps it at their rounding.

    Attributes
    ----------
    scales : list of int
        The entries that are scales.
    count : float
        The observations that a diffuse start leaves, as of the last call to `costs`.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Array],
        layout: Layout,
        units: list[float],
        resolutions: list[float],
        concentrated: bool,
        floor: float,
    ) -> None:
        self.evaluate, self.layout, self.floor = evaluate, layout, floor
        self.units, self.resolutions, self.size = units, resolutions, len(units)
        self.scales: list[int] = []
        for kind, start, length in layout:
            self.scales += range(start, start + length if kind == "scale" else start)
        self.concentrated, self.count = concentrated and bool(self.scales), 0.0

    def costs(self, points: Array) -> Array:
        """The costs (G,), inf where there is none. The points' scales gain their best factor."""
        pieces = self.evaluate(constraints.constrain(self.layout, points))
        result = _numpy.new_vector(len(points))
        found, x, costs = _lanes.entries(pieces), _lanes.entries(points), _lanes.entries(result)
        self.count = 0.0
        for member in range(len(points)):
            squares, count, row = found[3 * member + 1], found[3 * member + 2], member * self.size
            self.count = max(self.count, count)
            cost = 0.5 * squares
            if self.concentrated:
                size, cost = self.total_scale(x, row), 1e308
                if size > 0 and count > 0 and 0 <= squares < 1e308:
                    least = self.floor / size
                    factor = math.sqrt(squares / count + least * least)
                    cost = count * (math.log(factor) + 0.5)
                    for i in self.scales:
                        x[row + i] *= factor
            cost -= found[3 * member]
            costs[member] = cost if -1e307 < cost < 1e307 else np.inf
        return result

    def total_scale(self, x: Any, row: int) -> float:
        """All scales together, in their units, of the point that begins at x[row]."""
        total = 0.0
        for i in self.scales:
            unit = self.units[i]
            total += (x[row + i] / unit) * (x[row + i] / unit)
        return math.sqrt(total)

    def are_near(self, point: Array, other: Array) -> bool:
        """Tell whether two points are too near to lie under different maxima."""
        x, y = _lanes.entries(point), _lanes.entries(other)
        for i in range(self.size):
            unit = max(x[i], y[i]) if i in self.scales else self.units[i]
            if abs(x[i] - y[i]) > _NEAR * unit:
                return False
        return True

    def is_exact(self, point: Array) -> bool:
        """Tell whether the scales, with their factor applied, are no more than rounding."""
        return self.concentrated and self.total_scale(_lanes.entries(point), 0) < 3 * self.floor


def rotate(x: Any, first: int, second: int, stride: int, count: int, c: float, s: float) -> Any:
    """Turn two rows or columns of a matrix by the angle with cosine `c` and sine `s`."""
    for n in range(count):
        i, j = first + n * stride, second + n * stride
        x[i], x[j] = c * x[i] - s * x[j], s * x[i] + c * x[j]


def eigen(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues, least first, and eigenvectors, as rows. It is spoilt.

    This is Jacobi's method, since a call to LAPACK costs as much as a sweep of a small model.
    """
    k = len(matrix)
    values, vectors = _numpy.new_vector(k), _lanes.zeros(k, k)
    H, V, least = _lanes.entries(matrix), _lanes.entries(vectors), _lanes.entries(values)
    for i in range(k):
        V[i * k + i] = 1.0
    for _ in range(50):
        turned = False
        for j in range(k):
            for i in range(j):
                cross, gap = H[i * k + j], 0.5 * (H[j * k + j] - H[i * k + i])
                if (
                    gap < -1e-100
                    or cross * cross > 1e-20 * abs(H[i * k + i] * H[j * k + j]) + 1e-200
                ):
                    # Of the two angles that clear the pair, this puts the lesser value first.
                    radius = math.sqrt(gap * gap + cross * cross)
                    c, s = (gap + radius, cross) if gap >= 0 else (cross, radius - gap)
                    norm, turned = math.sqrt(c * c + s * s), True
                    rotate(H, i * k, j * k, 1, k, c / norm, s / norm)
                    rotate(H, i, j, k, k, c / norm, s / norm)
                    rotate(V, i * k, j * k, 1, k, c / norm, s / norm)
                    H[i * k + j] = H[j * k + i] = 0.0
        if not turned:
            break
    for i in range(k):
        least[i] = H[i * k + i]
    return values, vectors


class Quadratic:
    """The cost's gradient and Hessian at a point, in local coordinates for some of its entries.

    A scale is ``width * |sinh(x)|``: like a logarithm above its width, while zero is a smooth
    point that Newton's method reaches, or leaves if it is a saddle. Other entries move in their
    units. If the common factor is concentrated out, the largest scale has no coordinate.

    `bends` (size,) holds each entry's last known curvature, or 0, and is brought up to date.

    Attributes
    ----------
    steps : ndarray, (k,)
    stencil : ndarray, (k * k + k + 1, size)
        The point, a step ahead on each axis, a step behind on each, and then the corners.
    is_finite : bool
        Whether the cost is, on the whole stencil. The rest is set only then.
    curvatures, slopes : ndarray, (k,)
        The Hessian's eigenvalues, least first, and the gradient along the rows of `directions`.
    """

    def __init__(
        self, objective: Objective, point: Array, entries: list[int], bends: Array
    ) -> None:
        self.objective, self.point, self.axes, self.bends = objective, point, entries.copy(), bends
        self.choose_coordinates()
        self.differentiate()

    def choose_coordinates(self) -> Any:
        objective, x, largest, held = self.objective, _lanes.entries(self.point), 0.0, -1
        for i in objective.scales:
            unit = objective.units[i]
            if x[i] / unit > largest:
                largest, held = x[i] / unit, i
        if objective.concentrated and held >= 0:
            self.axes.remove(held)
        k = self.k = len(self.axes)
        self.steps, self.frame = _numpy.new_vector(k), _lanes.zeros(k, 2)
        steps, frame = _lanes.entries(self.steps), _lanes.entries(self.frame)
        bends = _lanes.entries(self.bends)
        for axis in range(k):
            i, steps[axis] = self.axes[axis], _STEP
            if i in objective.scales:  # the step shrinks with a scale, down to its resolution
                finest = objective.resolutions[i] * objective.units[i] * (largest or 1.0)
                width = max(x[i], finest)
                frame[2 * axis], frame[2 * axis + 1] = width, math.asinh(x[i] / width)
                steps[axis] *= min(math.hypot(frame[2 * axis + 1], finest / width), 1.0)
            if bends[i] * steps[axis] * steps[axis] > _RISE:
                steps[axis] = max(math.sqrt(_RISE / bends[i]), 1e-4 * _STEP)

    def displace(self, moves: Array) -> Array:
        """The points (G, size) that lie at `moves` (G, k)."""
        k, size, members = self.k, self.objective.size, len(moves)
        points = constraints.repeated(self.point, members)
        x, move, frame = _lanes.entries(points), _lanes.entries(moves), _lanes.entries(self.frame)
        for axis in range(k):
            i = self.axes[axis]
            width, origin, unit = frame[2 * axis], frame[2 * axis + 1], self.objective.units[i]
            for member in range(members):
                length = move[member * k + axis]
                if length and width:
                    x[member * size + i] = width * math.sinh(min(abs(origin + length), 50.0))
                else:
                    x[member * size + i] += unit * length
        return points

    def differentiate(self) -> Any:
        k = self.k
        moves = _lanes.zeros(k * k + k + 1, k)
        move, steps, corner = _lanes.entries(moves), _lanes.entries(self.steps), 2 * k + 1
        for i in range(k):
            move[(1 + i) * k + i], move[(1 + k + i) * k + i] = steps[i], -steps[i]
            for j in range(i):
                move[corner * k + i], move[corner * k + j] = steps[i], steps[j]
                move[(corner + 1) * k + i], move[(corner + 1) * k + j] = -steps[i], -steps[j]
                corner += 2
        self.stencil = self.displace(moves)
        costs = self.objective.costs(self.stencil)
        cost = _lanes.entries(costs)
        self.is_finite = False
        for i in range(corner - 1, -1, -1):
            if cost[i] > 1e307:
                return
            cost[i] -= cost[0]

        self.is_finite, hessian, gradient = True, _lanes.zeros(k, k), _numpy.new_vector(k)
        H, g, corner = _lanes.entries(hessian), _lanes.entries(gradient), 2 * k + 1
        bends = _lanes.entries(self.bends)
        for i in range(k):
            g[i] = (cost[1 + i] - cost[1 + k + i]) / (2 * steps[i])
            bend = cost[1 + i] + cost[1 + k + i]
            axis = self.axes[i]
            bends[axis] = H[i * k + i] = bend / (steps[i] * steps[i])
            for j in range(i):
                cross = cost[corner] + cost[corner + 1] - bend - cost[1 + j] - cost[1 + k + j]
                H[i * k + j] = H[j * k + i] = cross / (2 * steps[i] * steps[j])
                corner += 2
        self.curvatures, self.directions = eigen(hessian)
        self.slopes = self.directions.dot(gradient)

    def promised_gain(self) -> float:
        """What Newton's step would take off the cost; 1e308 at a saddle."""
        h, g, gain = _lanes.entries(self.curvatures), _lanes.entries(self.slopes), 0.0
        if h[0] < -FLAT - 1e-7 * h[self.k - 1]:
            return 1e308
        for i in range(self.k):
            gain += 0.5 * g[i] * g[i] / max(h[i], FLAT)
        return gain

    def trial_moves(self, reach: float) -> Array:
        """For each of `_RADII` times Newton's step, or times `reach` if less, the best move.

        That is -(H + shift I)^-1 g, where Newton's method on 1 / length finds the shift.
        """
        k, moves, tilted = self.k, _lanes.zeros(len(_RADII), self.k), _numpy.copied(self.slopes)
        h, g = _lanes.entries(self.curvatures), _lanes.entries(tilted)
        move, directions = _lanes.entries(moves), _lanes.entries(self.directions)
        shift = 0.0
        if self.promised_gain() > 1e307:
            # A saddle such as a scale of zero has no slope to say which way is down.
            g[0] += math.copysign(1e-3 * h[0], g[0])
            shift = -h[0] + abs(g[0]) / (4 * reach)
        floor, newton = -1e308 if shift else FLAT, 0.0
        for trial in range(len(_RADII)):
            radius = _RADII[trial]
            for _ in range(12):
                squares = falling = 1e-300
                for i in range(k):
                    curvature = max(h[i], floor) + shift
                    squares += (g[i] / curvature) * (g[i] / curvature)
                    falling += (g[i] / curvature) * (g[i] / curvature) / curvature
                length = math.sqrt(squares)
                newton = newton or min(length, reach)
                stretch = radius * newton / length
                if stretch > 0.95:
                    break
                shift += (1 / stretch - 1) * squares / falling
            for i in range(k):
                along = -stretch * g[i] / (max(h[i], floor) + shift)
                for axis in range(k):
                    move[trial * k + axis] += along * directions[i * k + axis]
        return moves


def minimise(
    objective: Objective, point: Array, cost: float, iterations: int, known: list[Any]
) -> tuple[Array, float, str]:
    """Search from a point of known cost, and return where, at what cost and why it ended.

    `known` holds the point and cost of each minimum found so far. The search is given up once it
    is plainly heading for one of them, or for no less than the least.
    """
    rival = min([least for _, least in known], default=np.inf)
    entries, bends, reach = list(range(objective.size)), np.zeros(objective.size), 1.0
    for _ in range(iterations):
        if objective.is_exact(point):
            return point, cost, EXACT
        if objective.concentrated and objective.size == 1:  # the closed form is all there is to do
            return point, cost, CONVERGED
        quadratic = Quadratic(objective, point, entries, bends)
        if not quadratic.is_finite:
            break
        gain = quadratic.promised_gain()
        if cost - 2 * gain > rival - SAME and (gain < 0.05 or (gain < 0.5 and cost - rival > 2)):
            return point, cost, _GIVEN_UP

        trials = quadratic.displace(quadratic.trial_moves(reach))
        costs = objective.costs(trials)
        found, best = _lanes.entries(costs), 0
        for trial in range(len(_RADII)):
            best = trial if found[trial] < found[best] else best
        gained = cost - found[best]
        if gained > 0:
            point, cost = trials[best], found[best]
        # This near, a last step that gains what it promised needs no derivatives to confirm it.
        if gain < GAIN or (gain < 200 * GAIN and abs(gained - gain) < 0.02 * gain):
            return point, cost, CONVERGED
        for other, least in known:
            if cost > least and objective.are_near(point, other):
                return point, cost, _GIVEN_UP
        if gained > 1e-3 * GAIN:
            reach = min(max(reach * _RADII[best], 0.3), 2.0)
        elif reach > 1e-3:
            reach *= 0.01
        else:
            break
    else:
        return point, cost, "the search reached max_iterations"
    return point, cost, "the search stalled short of a maximum"
