"""The priors of a model's parameters, in coordinates that suit a Markov chain."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array
from pybayes.mcmc import Support
from pybayes.pdfs.base import CPdf
from pybayes.sts.fitting.constraints import from_partials, to_partials
from pybayes.sts.fitting.parameter import Guess, Parameter

_RANGES = {
    "scale": (0.0, math.inf),
    "positive": (0.0, math.inf),
    "fraction": (0.0, 1.0),
    "real": (-math.inf, math.inf),
    "stationary": (-1.0, 1.0),
    "invertible": (-1.0, 1.0),
}


def check_pdf(pdf: Any, size: int, name: str) -> None:
    """Refuse anything but an unconditional density of the given size."""
    if not isinstance(pdf, CPdf) or pdf.cond_shape():
        raise TypeError(f"the prior of {name} must be a Pdf, got {pdf!r}")
    if pdf.shape() != size:
        raise ValueError(f"the prior of {name} must have shape {size}, got {pdf.shape()}")


def _student(values: Array, width: float) -> float:
    """The log density of Student's t with 4 degrees of freedom, but for a constant."""
    total = 0.0
    for value in values.tolist():
        ratio = value / width
        total -= 2.5 * math.log1p(0.25 * ratio * ratio)
    return total


class _CubeRoots:
    """A `Support` for scales whose prior is flat at zero.

    The data seldom rule out zero, so a logarithm would have a long tail in which chains stick. The
    cube root of a half-normal variable is close to normal.
    """

    def constrain(self, point: Array) -> tuple[Array, float]:
        roots = point.tolist()
        if not (min(roots) > 1e-100 and max(roots) < 1e50):
            return point, -math.inf
        return point**3, 2 * sum(map(math.log, roots))

    def unconstrain(self, values: Array) -> Array:
        return np.cbrt(values)


class _Arcsines:
    """A `Support` for an interval with a flat prior, whose logit would have such tails too."""

    def __init__(self, low: float, high: float) -> None:
        self.middle, self.half = 0.5 * (low + high), 0.5 * (high - low)

    def constrain(self, point: Array) -> tuple[Array, float]:
        angles = point.tolist()
        if not max(map(abs, angles)) < 0.5 * math.pi - 1e-7:  # nearer, the sine rounds to 1
            return point, -math.inf
        return self.middle + self.half * np.sin(point), sum(map(math.log, map(math.cos, angles)))

    def unconstrain(self, values: Array) -> Array:
        return np.arcsin(np.clip((values - self.middle) / self.half, -1, 1))


class Prior:
    """One parameter's prior: the user's `pdf` on the values that are allowed, or else a default.

    The coordinates of a lag polynomial stand for its partial autocorrelations.
    """

    def __init__(self, parameter: Parameter, guess: Guess, pdf: Any) -> None:
        self.name, self.kind, self.guess, self.pdf = parameter.name, parameter.kind, guess, pdf
        self.size = math.prod(parameter.shape)
        self.polynomial = self.kind in ("stationary", "invertible") and self.size > 1
        self.sign = -1 if self.kind == "invertible" else 1
        low, high = _RANGES[self.kind]
        bounds = [(low, high)] * self.size
        if pdf is not None:
            check_pdf(pdf, self.size, self.name)
            if not self.polynomial:
                bounds = [(max(a, low), min(b, high)) for a, b in Support.of(pdf).bounds]
        self.bounded = np.isfinite(bounds).any(axis=1)
        self.support: Support | _CubeRoots | _Arcsines = Support(bounds)
        if self.kind == "scale" and self._flat_at_zero():
            self.support = _CubeRoots()
        elif pdf is None and high < math.inf:
            self.support = _Arcsines(low, high)

    def _flat_at_zero(self) -> bool:
        if self.pdf is None:
            return True
        sizes = self.guess.unit * np.array([1e-8, 1e-12])
        near, nearer = [float(self.pdf.eval_log(np.full(self.size, size))) for size in sizes]
        return abs(near - nearer) < 0.01

    def steps(self, point: Array) -> Array:
        """A first guess at the spread of the coordinates around `point`."""
        if isinstance(self.support, _CubeRoots):
            return point / 6
        if isinstance(self.support, _Arcsines):
            return 0.25 * np.cos(point)
        return np.where(self.bounded, 0.5, 0.5 * self.guess.unit)

    def at(self, point: Array) -> tuple[Array, float]:
        """The value at some coordinates, and their log density but for a constant."""
        value, total = self.support.constrain(point)
        if total == -math.inf:
            return value, total
        if self.polynomial:
            if self.pdf is not None:  # the Jacobian of Durbin and Levinson's recursion
                lags = np.arange(self.size)
                total += float((lags + 1) // 2 @ np.log1p(-value) + lags // 2 @ np.log1p(value))
            value = self.sign * from_partials(value)
        if self.pdf is None:
            return value, total + self._default(value)
        total += float(self.pdf.eval_log(value.copy()))
        if not total < math.inf:
            raise ValueError(f"the prior of {self.name} has log density {total} at {value}")
        return value, total

    def _default(self, value: Array) -> float:
        if self.kind == "scale":
            return _student(value, self.guess.unit)
        if self.kind == "real":
            return _student(value - self.guess.value, 10 * self.guess.unit)
        if self.kind == "positive":
            logs = np.log(value / self.guess.value)
            return -float((logs * logs / 8 + logs).sum())
        return 0.0

    def point_near(self, value: Array, rng: Generator) -> Array:
        """Coordinates that the prior allows: of `value` if it can, and else of a draw."""
        if self.kind == "scale":
            value = np.maximum(value, 0.3 * self.guess.resolution * self.guess.unit)
        values = np.array([value, np.broadcast_to(self.guess.value, self.size)])
        if self.pdf is not None:
            with contextlib.suppress(NotImplementedError):
                values = np.concatenate([values, self.pdf.samples(1000, rng=rng)])
        if self.polynomial:
            values = to_partials(self.sign * values)
        if self.kind in ("stationary", "invertible", "fraction"):
            values[0] = np.clip(values[0], _RANGES[self.kind][0] + 0.01, 0.99)
        for point in self.support.unconstrain(values):
            if np.isfinite(point).all() and self.at(point)[1] > -math.inf:
                return point
        raise ValueError(
            f"the prior of {self.name} seems to allow no value of the kind {self.kind!r}"
        )
