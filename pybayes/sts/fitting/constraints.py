"""The constraint that each kind of parameter implies, and a map onto it from all real numbers.

A *layout* lists (kind, start, length) for each parameter in a vector. The loops are scalar because
a search calls them hundreds of times on a few numbers.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import pybayes.wrappers._lanes as _lanes
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array

Layout = list[tuple[str, int, int]]

# Nearer to 1 than this, a stationary variance is lost to rounding.
_LARGEST_PARTIAL = 1 - 1e-8


def repeated(row: Array, count: int) -> Array:
    """A new array (count, size) of copies of a row."""
    size = len(row)
    result = _lanes.zeros(count, size)
    source, x = _lanes.entries(row), _lanes.entries(result)
    for member in range(count):
        for i in range(size):
            x[member * size + i] = source[i]
    return result


def raise_order(x: Any, start: int, order: int) -> Any:
    """Take the partial autocorrelation after `order` coefficients into them (Durbin, Levinson)."""
    partial = x[start + order]
    for j in range((order + 1) // 2):
        low, high = x[start + j], x[start + order - 1 - j]
        x[start + j], x[start + order - 1 - j] = low - partial * high, high - partial * low


def reduce_to_partials(x: Any, start: int, length: int) -> bool:
    """Undo `raise_order` at every order. It gives up, with False, at a partial outside (-1, 1)."""
    for order in range(length - 1, -1, -1):
        partial = x[start + order]
        if not -1 < partial < 1:
            return False
        share = 1 - partial * partial
        for j in range((order + 1) // 2):
            low, high = x[start + j], x[start + order - 1 - j]
            x[start + j] = (low + partial * high) / share
            x[start + order - 1 - j] = (high + partial * low) / share
    return True


def from_partials(partials: Array) -> Array:
    """Autoregressive coefficients (..., p) from partial autocorrelations."""
    result = np.array(partials, float, order="C")
    x, length = _lanes.entries(result), result.shape[-1]
    for i in range(result.size):
        raise_order(x, i - i % length, i % length)
    return result


def to_partials(coefficients: Array) -> Array:
    """Undo `from_partials`. The process is stationary if all results lie in (-1, 1)."""
    result = np.array(coefficients, float, order="C")
    x, length = _lanes.entries(result), result.shape[-1]
    for start in range(0, result.size, length or 1):
        reduce_to_partials(x, start, length)
    return result


def allowed(layout: Layout, vectors: Array) -> Any:
    """Tell which of the vectors (G, size) have a likelihood. Any moving average has one."""
    scratch = np.array(vectors, float, order="C")
    x, size, good = _lanes.entries(scratch), scratch.shape[1], np.ones(len(scratch), bool)
    for kind, first, length in layout:
        low = 5e-324 if kind == "positive" else 0.0 if kind in ("scale", "fraction") else -1e308
        high = 1.0 if kind == "fraction" else 1e150 if kind == "scale" else 1e308
        for member in range(len(scratch)):
            start = member * size + first
            inside = kind != "stationary" or reduce_to_partials(x, start, length)
            for i in range(start, start + length):
                inside = inside and low <= x[i] <= high
            if not inside:
                good[member] = False
    return good


def constrain(layout: Layout, points: Array) -> Array:
    """Map any reals (G, size) to allowed vectors. Scales and reals stay as they are.

    A moving average often fits best with a unit root. The sine makes that an ordinary maximum.
    """
    vectors = _numpy.copied(points)
    x, size = _lanes.entries(vectors), vectors.shape[1]
    for kind, first, length in layout:
        stationary, invertible = kind == "stationary", kind == "invertible"
        for member in range(0 if kind in ("scale", "real") else len(vectors)):
            start = member * size + first
            for i in range(start, start + length):
                if stationary or invertible:
                    x[i] = _LARGEST_PARTIAL * (math.tanh(x[i]) if stationary else math.sin(x[i]))
                    raise_order(x, start, i - start)
                elif kind == "positive":
                    x[i] = math.exp(min(max(x[i], -300.0), 300.0))
                else:
                    x[i] = 0.5 + 0.5 * _LARGEST_PARTIAL * math.tanh(x[i])
            for i in range(start, start + length if invertible else start):
                x[i] = -x[i]
    return vectors


def unconstrain(layout: Layout, vector: Array) -> Array:
    """Undo `constrain` for one vector; a value on or beyond the boundary moves just inside it."""
    point = np.array(vector, float)
    x = _lanes.entries(point)
    for kind, start, length in layout:
        for i in range(start, start + length if kind == "invertible" else start):
            x[i] = -x[i]
        if kind in ("stationary", "invertible"):
            reduce_to_partials(x, start, length)
        for i in range(start, start if kind in ("scale", "real") else start + length):
            inside = (2 * x[i] - 1 if kind == "fraction" else x[i]) / _LARGEST_PARTIAL
            inside = min(max(inside, 1e-12 - 1), 1 - 1e-12)
            if kind == "positive":
                x[i] = math.log(x[i])
            else:
                x[i] = math.asin(inside) if kind == "invertible" else math.atanh(inside)
    return point
