"""Finding the maximum of the likelihood, and its curvature.

Many starting points are tried in one sweep, and Newton's method runs from the most promising.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

import pybayes.sts.fitting.constraints as constraints
import pybayes.sts.fitting.newton as newton
from pybayes._core.types import Array
from pybayes.sts.fitting.newton import Objective
from pybayes.sts.fitting.problem import Problem, moments

IMPOSSIBLE = "y is impossible under the model, or overflows it: does the model lack noise?"

# A peak of a profile likelihood is worth a search if it is this near the best maximum.
_PLAUSIBLE = 5.0
# The sizes at which a scale is profiled, as powers of its resolution.
_DEPTHS = np.array([0.75, 0.55, 0.4, 0.27, 0.14])
# The coordinates of a and b, for an AR factor 1 - a L and an MA factor 1 - b L that nearly cancel.
_FACTORS = np.transpose([np.arctanh([0.97, -0.97, 0.6, -0.6]), np.arcsin([0.9, -0.9, 0.8, -0.8])])


class Optimum(NamedTuple):
    """The best parameter vector that was found."""

    vector: Array
    converged: bool
    message: str


class _Search:
    """Local searches on one problem, and the best `point` so far, with its `cost` and `message`."""

    def __init__(self, problem: Problem, initial: dict[str, Any], iterations: int) -> None:
        self.problem, self.iterations = problem, iterations
        self.objective, guess = _objective(problem, problem.model._scales_freely())
        for parameter, slot in zip(problem.free, problem.slots, strict=True):
            guess[slot] = initial.get(parameter.name, guess[slot])
        self.guess = self.point = constraints.unconstrain(problem.layout, guess)
        self.cost, self.message = np.inf, ""
        self.maxima: list[tuple[Array, float]] = []
        self.scales = np.array(self.objective.scales, np.intp)
        self.units = np.array(self.objective.units)
        self.resolutions = np.array(self.objective.resolutions)
        self.coefficients = [block for block in problem.layout if block[0] not in ("scale", "real")]
        # Where the two polynomials of each ARMA process begin, and where the second ends.
        self.mixed = [
            (first[1], second[1], second[1] + second[2])
            for first, second in itertools.pairwise(problem.layout)
            if (first[0], second[0]) == ("stationary", "invertible")
        ]

    def search_from(self, point: Array, cost: float) -> None:
        if cost == np.inf:
            return
        converged = self.message == newton.CONVERGED
        point, cost, message = newton.minimise(
            self.objective, point, cost, self.iterations, self.maxima
        )
        if message == newton.CONVERGED:
            self.maxima.append((point, cost))
        # A search that was given up may be a little ahead of the one whose maximum it was nearing.
        if cost - newton.SAME * (message == newton.CONVERGED) < self.cost - newton.SAME * converged:
            self.point, self.cost, self.message = point, cost, message

    def default_restarts(self) -> int:
        """More for more coefficients, but for the models whose maxima are known."""
        kinds = [kind for kind, _, _ in self.coefficients]
        count = sum([length for _, _, length in self.coefficients])
        if len(self.scales) == 1 and self.objective.concentrated:
            if kinds == ["stationary"] and np.isfinite(self.problem.y).all():  # least squares
                return 0
            # With one MA coefficient, `search_common_factors` all but exhausts the maxima.
            if self.mixed and count <= 3 and self.coefficients[-1][2] == 1:
                return 2 * (self.problem.size - count - 1)
        return min(2 * count + 4, 8) if count else 0

    def starting_points(self, count: int) -> Array:
        """The guess, and then points all over the plausible range."""
        cube, scales = _low_discrepancy(count, len(self.point)), self.scales
        points = constraints.repeated(self.guess, count)
        if len(scales) > self.objective.concentrated:
            shares = self.resolutions[scales] ** cube[1:, scales]
            shares /= shares.max(1, keepdims=True)
            if not self.objective.concentrated:
                shares *= 0.03 ** _low_discrepancy(count - 1, 1)
            points[1:, scales] = shares * self.units[scales]
        for kind, start, length in self.coefficients:
            moved = np.s_[count // 3 if len(scales) > 1 else 1 :, start : start + length]
            if kind == "positive":
                points[moved] += np.log(4) * (cube[moved] - 0.5)
            else:
                points[moved] = 3 / np.sqrt(1 + np.arange(length) // 2) * (cube[moved] - 0.5)
        return points

    def search_other_modes(self) -> None:
        """Search from the other peaks of a rough profile likelihood.

        Among scales, two maxima usually differ in which of two noises explains the slow movements,
        as a level's or a slope's. So this goes through the sizes of the scale with the widest
        range, letting the one declared before it make up the difference.
        """
        point, cost, scales = self.point, self.cost, self.scales
        position = self.resolutions[scales].argmin()
        widest, other = scales[position], scales[position - 1]
        sizes = (point[scales] / self.units[scales]).max() * self.units
        levels = sizes[widest] * np.append(0, self.resolutions[widest] ** _DEPTHS)
        place, count = int(levels.searchsorted(point[widest])), len(levels)
        probes = np.empty((2, count, len(point)))
        probes[:], probes[:, :, widest] = point, levels
        probes[1, :place, other] = np.hypot(1.3 * point[other], 0.1 * sizes[other])
        probes[1, place:, other] *= 0.7
        costs = self.objective.costs(probes.reshape(2 * count, -1)).reshape(2, count)

        least = costs.min(0).tolist()
        profile = [np.inf, *least[:place], cost, *least[place:], np.inf]
        for i in range(count):
            at = i + 1 + (i >= place)
            # The probes next to the maximum may be that same point, unless they are clearly better.
            margin = -0.01 if i in (place - 1, place) else _PLAUSIBLE
            if least[i] < min(profile[at - 1], profile[at + 1], cost + margin):
                self.search_from(probes[costs[:, i].argmin(), i], least[i])

    def search_common_factors(self) -> None:
        """Search from ARMA polynomials that nearly cancel, in a real root or in a complex pair.

        Such a factor fits one feature of the spectrum, and makes most of ARMA's further maxima.
        """
        for ar, ma, end in self.mixed:
            count, paired = len(_FACTORS), min(ma - ar, end - ma) > 1
            cosines = 0.99 * np.cos(_peaks(self.problem.y)) if paired else ()
            points = constraints.repeated(self.guess, count + len(cosines))
            points[:, ar:end] = 0
            points[:count, ar], points[:count, ma] = _FACTORS.T
            for point, cosine in zip(points[count:], cosines, strict=True):
                point[ar : ar + 2] = np.arctanh([cosine, -0.95])
                point[ma : ma + 2] = np.arcsin([cosine, -0.85])
            for point, cost in zip(points, self.objective.costs(points).tolist(), strict=True):
                self.search_from(point, cost)

    def search_unit_roots(self) -> None:
        """Search from the unit root that a moving average is near, which is often a maximum too."""
        for kind, start, _ in self.coefficients:
            partial = math.sin(self.point[start])
            if kind == "invertible" and 0.85 < abs(partial) < 0.999:
                points = constraints.repeated(self.point, 1)
                points[0, start] = math.copysign(1.55, partial)
                cost = self.objective.costs(points)[0]
                if cost < self.cost + 0.5:
                    self.search_from(points[0], cost)

    def search_cycles(self) -> None:
        """Search from autoregressions that ring at the series' strongest frequencies.

        Beside other noises, a nearly undamped cycle is a narrow maximum far from any usual start.
        """
        for kind, start, length in self.coefficients:
            if kind != "stationary":
                continue
            cycles = [[-0.95]]  # one coefficient can only make it alternate
            if length > 1:
                cycles = [[0.999 * np.cos(angle), -0.98] for angle in _peaks(self.problem.y)]
            for partials in cycles:
                points = self.starting_points(16)
                points[:, start : start + length] = 0
                points[:, start : start + len(partials)] = np.arctanh(partials)
                costs = self.objective.costs(points)
                self.search_from(points[costs.argmin()], costs.min())

    def snap_to_zero(self) -> None:
        """Make exactly zero the scales that the search has brought next to it."""
        if self.objective.concentrated and len(self.scales) == 1:
            return
        shares = self.point[self.scales] / self.units[self.scales]
        small = self.scales[shares < self.resolutions[self.scales] * shares.max(initial=0)]
        if len(small):
            trials = constraints.repeated(self.point, len(small) + 1)
            trials[np.arange(len(small)), small] = trials[-1, small] = 0
            harmless = self.objective.costs(trials) <= self.cost + newton.GAIN
            self.point[small if harmless[-1] else small[harmless[:-1]]] = 0


def _peaks(y: Array) -> list[float]:
    """The angular frequencies of the highest peaks in the periodogram of the differences.

    Differences understate slow cycles, so the highest peak of the series itself is among them.
    """
    moves = y[1:] - y[:-1]
    size = np.abs(np.fft.rfft(np.nan_to_num(moves - moments(moves)[0]), 4 * len(y)))
    angles = np.linspace(0, np.pi, len(size))
    peaks = 1 + np.flatnonzero((size[1:] > size[:-1]) & (size[1:] >= np.append(size[2:], 0)))
    slow = peaks[peaks >= 8]
    chosen = [*peaks[size[peaks].argsort()[-3:]], *slow[(size[slow] / slow).argsort()[-1:]]]
    return angles[sorted(set(chosen))].tolist()


def _objective(problem: Problem, concentrated: bool) -> tuple[Objective, Array]:
    """The objective, and the vector that the data suggest."""
    fields = np.empty((3, problem.size))
    for slot, guess in zip(problem.slots, problem.guesses(), strict=True):
        fields[0, slot], fields[1, slot], fields[2, slot] = guess
    units, resolutions = fields[1:].tolist()
    floor = 1e-14 * (float(np.fmax.reduce(np.abs(problem.y))) or 1.0) / problem.unit
    objective = Objective(problem.evaluate, problem.layout, units, resolutions, concentrated, floor)
    return objective, fields[0]


@functools.lru_cache(maxsize=64)
def _low_discrepancy(count: int, size: int) -> Any:
    """Points that fill the unit cube evenly (Roberts's sequence), the same on every machine."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1


def maximise(
    problem: Problem, initial: dict[str, Any], restarts: int | None, iterations: int
) -> Optimum:
    """The best of several searches; `initial` holds values by name for the first to start from."""
    if not problem.size:
        return Optimum(np.empty(0), True, "no parameter is free")
    search = _Search(problem, initial, iterations)
    objective, thorough = search.objective, restarts != 0
    restarts = search.default_restarts() if restarts is None else restarts
    # Short series cost little, and have more maxima.
    spare = min(1500 // len(problem.y), 32) if restarts or len(search.scales) > 1 else 0
    points = search.starting_points(max(2 * problem.size, 4 * restarts + 1, spare))
    costs = objective.costs(points)
    if costs.min() == np.inf or objective.count <= problem.size:
        _check_enough(problem, constraints.constrain(problem.layout, search.point[None]))
    if costs.min() == np.inf:
        raise ValueError(IMPOSSIBLE)
    order = [i for i in costs.argsort(kind="stable").tolist() if costs[i] < np.inf]
    if 0 in order and (initial or len(search.scales) < problem.size):
        order.insert(0, order.pop(order.index(0)))

    for tries, i in enumerate(order):
        spent = tries > (restarts if search.message == newton.CONVERGED else restarts + 2)
        if spent or search.message == newton.EXACT:
            break
        search.search_from(points[i], costs[i])
    if search.message != newton.EXACT:
        if thorough:
            search.search_common_factors()
            search.search_unit_roots()
        if thorough and len(search.scales) > 1:
            search.search_cycles()
            search.search_other_modes()
        search.snap_to_zero()
    vector = constraints.constrain(problem.layout, search.point[None])[0]
    return Optimum(vector, search.message == newton.CONVERGED, search.message)


def _check_enough(problem: Problem, vectors: Array) -> None:
    """Raise a component's own error if it has one, or else any lack of data."""
    count, seen = int(problem.evaluate_strictly(vectors)[0, 2]), int(np.isfinite(problem.y).sum())
    if count < problem.size:
        raise ValueError(
            f"y has too few observations: {seen}, of which {seen - count} go to the initial state "
            f"and {count} are left for {problem.size} free parameters"
        )


def covariance(problem: Problem, vector: Array) -> Array:
    """The inverse of the observed information, by the delta method from local coordinates.

    It is NaN for a scale at zero, and for whatever the data leave without curvature.
    """
    objective, result = _objective(problem, False)[0], np.full((problem.size,) * 2, np.nan)
    inside = [i for i in range(problem.size) if i not in objective.scales or vector[i] > 0]
    if not inside:
        return result
    point, bends = constraints.unconstrain(problem.layout, vector), np.zeros(problem.size)
    for _ in range(2):  # the first finds the curvatures, to which the second suits its steps
        quadratic = newton.Quadratic(objective, point, inside, bends)
    if not quadratic.is_finite:
        return result
    sides = constraints.constrain(problem.layout, quadratic.stencil[1 : 1 + 2 * len(inside)])
    ahead, behind = np.split(sides, 2)
    responses = quadratic.directions @ ((ahead - behind) / (2 * quadratic.steps[:, None]))
    curved = quadratic.curvatures > newton.FLAT
    known = np.linalg.norm(responses[~curved], axis=0) < 1e-2 * np.linalg.norm(responses, axis=0)
    for kind, start, length in problem.layout:
        slot = slice(start, start + length)
        if kind == "invertible" and np.abs(constraints.to_partials(-vector[slot])).max() > 1 - 1e-4:
            known[slot] = False  # on the boundary, like a scale at zero
    spread = responses[curved] / np.sqrt(quadratic.curvatures[curved, None])
    return np.where(np.outer(known, known), spread.T @ spread, result)
