"""Coordinates without constraints or units, and the likelihood's derivatives in them."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

import pybayes.sts.fitting.parameter as kinds
from pybayes._core.types import Array
from pybayes.sts.fitting.problem import Problem

_STEP = 1e-3
# Curvature under this is noise of the differences: it takes a move of 10 to change the cost by 0.1.
FLAT = 2e-3


@lru_cache(maxsize=32)
def _stencil(size: int) -> tuple[Array, Any, Any]:
    rows, columns = np.triu_indices(size, 1)
    axes = np.eye(size)
    corners = axes[rows] + axes[columns]
    return np.concatenate([np.zeros((1, size)), axes, -axes, corners, -corners]), rows, columns


def stencil(size: int, symmetric: bool = True) -> Array:
    """The moves, in steps, at which `derivatives` needs a function: size^2 + size + 1 of them.

    Unless `symmetric`, those backwards along two axes are left out, and the Hessian's cross terms
    are only accurate to first order.
    """
    moves = _stencil(size)[0]
    return moves if symmetric else moves[: 1 + 2 * size + size * (size - 1) // 2]


def derivatives(values: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and Hessian by central differences, from the values on a `stencil`."""
    size = len(steps)
    _, rows, columns = _stencil(size)
    rises = values[1:] - values[0]
    ahead, behind = rises[: 2 * size].reshape(2, size)
    corners = rises[2 * size :]
    hessian = np.diag(ahead + behind)
    cross = corners[: len(rows)] - ahead[rows] - ahead[columns]
    if len(corners) > len(rows):
        cross = 0.5 * (cross + corners[len(rows) :] - behind[rows] - behind[columns])
    hessian[rows, columns] = hessian[columns, rows] = cross
    return (ahead - behind) / (2 * steps), hessian / np.outer(steps, steps)


class Surface:
    """A problem's negative log-likelihood, with a factor common to all scales at its best.

    That factor has a closed form, provided that no noise has a fixed size other than zero.

    Attributes
    ----------
    guess, units, resolutions : ndarray, (size,)
        The fields of the parameters' `Guess`, entry by entry.
    scales : ndarray of int
        The entries that are scales.
    count : int
        The observations that a diffuse start leaves, as of the last call to `costs`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.guess, self.units, self.resolutions = np.empty((3, problem.size))
        is_scale = np.zeros(problem.size, bool)
        self.others: list[tuple[str, slice]] = []
        for parameter, slot, guess in zip(
            problem.free, problem.slots, problem.guesses(), strict=True
        ):
            self.guess[slot], self.units[slot], self.resolutions[slot] = guess
            if parameter.kind == "scale":
                is_scale[slot] = True
            else:
                self.others.append((parameter.kind, slot))
        self.scales = np.flatnonzero(is_scale)
        self.concentrated = bool(len(self.scales)) and problem.model._scales_freely()
        # Data that the model fits exactly have no best scale. This keeps it at their rounding.
        rounding = 1e-14 * (float(np.nanmax(np.abs(problem.y))) or 1.0)
        self._floor = rounding / problem.unit

    def costs(self, vectors: Array) -> tuple[Array, Array]:
        """The cost of each vector (G, size), and the best factor for its scales; inf if none."""
        log_norm, squares, count = self.problem.score(vectors)
        self.count = int(count.max())
        with np.errstate(all="ignore"):
            if self.concentrated:
                variances = squares / count + (self._floor / self.sizes(vectors)) ** 2
                costs = 0.5 * count * (np.log(variances) + 1) - log_norm
            else:
                variances, costs = np.ones(len(vectors)), 0.5 * squares - log_norm
            return np.where(np.isfinite(costs), costs, np.inf), np.sqrt(variances)

    def shares(self, vectors: Array) -> Array:
        """Each scale in its own unit."""
        return vectors[..., self.scales] / self.units[self.scales]

    def sizes(self, vectors: Array) -> Array:
        """All scales together, in their units."""
        return np.linalg.norm(self.shares(vectors), axis=-1)

    def is_exact(self, vector: Array) -> bool:
        """Tell whether the scales, with their factor applied, are no more than rounding."""
        return self.concentrated and bool(self.sizes(vector) < 3 * self._floor)


class Chart:
    """Coordinates x that suit the neighbourhood of one vector, which lies at `origin`.

    A scale is ``width * |sinh(x)|``: like a logarithm above its width, while zero is a smooth
    point that Newton's method reaches, or leaves if it is a saddle. If the common factor is
    concentrated out, the largest scale stays as it is and has no coordinate.
    """

    def __init__(self, surface: Surface, vector: Array) -> None:
        self.surface = surface
        scales, units = surface.scales, surface.units
        shares = surface.shares(vector)
        largest = shares.max() if len(scales) and shares.any() else 1.0
        finest = surface.resolutions[scales] * units[scales] * largest
        self._widths = np.maximum(vector[scales], finest)
        self._point = np.empty(len(vector))
        self._point[scales] = np.arcsinh(vector[scales] / self._widths)
        for kind, slot in surface.others:
            self._point[slot] = kinds.unconstrain(kind, vector[slot]) / units[slot]
        self._least_steps = np.ones(len(vector))
        self._least_steps[scales] = finest / self._widths
        self.pivot = int(shares.argmax()) if surface.concentrated else None
        self._moving = np.arange(len(vector))
        if self.pivot is not None:
            self._moving = np.delete(self._moving, scales[self.pivot])
        self.origin = self._point[self._moving]

    def vectors(self, xs: Array) -> Array:
        """The parameter vectors (G, size) at coordinates (G, len(origin))."""
        surface = self.surface
        vectors = np.tile(self._point, (len(xs), 1))
        vectors[:, self._moving] = xs
        stretched = np.minimum(np.abs(vectors[:, surface.scales]), 50)
        vectors[:, surface.scales] = self._widths * np.sinh(stretched)
        for kind, slot in surface.others:
            vectors[:, slot] = kinds.constrain(kind, vectors[:, slot] * surface.units[slot])
        return vectors

    def steps(self, x: Array) -> Array:
        """The steps for differences at x, which shrink with a scale until its resolution."""
        return _STEP * np.minimum(np.hypot(x, self._least_steps[self._moving]), 1)

    def suits(self, vector: Array) -> bool:
        """Tell whether the scale that is held still is not dwarfed by another."""
        shares = self.surface.shares(vector)
        return self.pivot is None or bool(shares.max() < 3 * shares[self.pivot])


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
    vectors = chart.vectors(chart.origin + stencil(size) * steps @ np.eye(len(vector))[inside])
    costs = surface.costs(vectors)[0]
    if not np.isfinite(costs).all():
        return result
    curvatures, directions = np.linalg.eigh(derivatives(costs, steps)[1])
    ahead, behind = vectors[1 : 1 + 2 * size].reshape(2, size, -1)
    responses = directions.T @ ((ahead - behind) / (2 * steps[:, None]))
    curved = curvatures > FLAT
    lengths = np.linalg.norm(responses, axis=0)
    known = inside & (np.linalg.norm(responses[~curved], axis=0) < 1e-2 * lengths)
    for kind, slot in surface.others:
        if kind == "invertible" and np.abs(kinds.to_partials(-vector[slot])).max() > 1 - 1e-4:
            known[slot] = False  # on the boundary, like a scale at zero
    spread = responses[curved] / np.sqrt(curvatures[curved, None])
    return np.where(np.outer(known, known), spread.T @ spread, result)
