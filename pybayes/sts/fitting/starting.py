"""Where searches for the maximum of the likelihood begin."""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes.sts.fitting.parameter as kinds
from pybayes._core.types import Array
from pybayes.sts.fitting.chart import Surface

# A peak among probes is worth a search if it is this near the best one in log-likelihood.
_PLAUSIBLE = 5.0
# The sizes at which a scale is probed, as powers of its resolution.
_DEPTHS = np.array([0.75, 0.55, 0.4, 0.27, 0.14])


def _spread(count: int, size: int) -> Any:
    """Points that fill the unit cube evenly (Roberts's sequence), the same on every machine."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1


def default_restarts(surface: Surface) -> int:
    """More for more coefficients, but none for a plain autoregression, which is least squares."""
    shaping = [(kind, slot) for kind, slot in surface.others if kind != "real"]
    plain = [kind for kind, _ in shaping] == ["stationary"] and len(surface.scales) == 1
    if plain and surface.concentrated and np.isfinite(surface.problem.y).all():
        return 0
    return min(2 * sum([slot.stop - slot.start for _, slot in shaping]), 8)


def candidates(surface: Surface, count: int) -> Array:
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


def other_hills(surface: Surface, vector: Array, cost: float) -> Array:
    """Starts from which a search may find another maximum than the one at `vector`.

    Among scales, two maxima usually differ in which of two noises explains the slow movements,
    as a level's or a slope's. So this goes through the sizes of the scale with the widest range,
    letting the one declared before it make up the difference, and looks for a second peak.
    """
    position = surface.resolutions[surface.scales].argmin()
    widest, other = surface.scales[[position, position - 1]]
    sizes = surface.shares(vector).max() * surface.units
    levels = sizes[widest] * np.append(0, surface.resolutions[widest] ** _DEPTHS)
    place, each = int(np.searchsorted(levels, vector[widest])), np.arange(len(levels))
    probes = np.tile(vector, (2, len(levels), 1))
    probes[:, :, widest] = levels
    probes[1, :place, other] = np.hypot(1.3 * vector[other], 0.1 * sizes[other])
    probes[1, place:, other] *= 0.7
    costs = surface.costs(probes.reshape(-1, len(vector)))[0].reshape(2, -1)

    least = costs.min(0)
    profile = np.concatenate([[np.inf], least[:place], [cost], least[place:], [np.inf]])
    peaks = np.delete(profile[1:-1] < np.minimum(profile[:-2], profile[2:]), place)
    # The probes next to the maximum may be that same point, unless they are clearly better.
    margins = np.where(np.abs(each - place + 0.5) > 1, _PLAUSIBLE, -0.01)
    return probes[costs.argmin(0), each][peaks & (least < cost + margins)]
