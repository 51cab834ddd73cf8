"""The priors of a model's parameters, in coordinates without constraints."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array
from pybayes.mcmc import Support
from pybayes.pdfs.base import CPdf
from pybayes.sts.fitting.parameter import Guess, Parameter, from_partials, to_partials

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


def _student(x: Array) -> float:
    """The log density of Student's t with 4 degrees of freedom, but for a constant."""
    return -2.5 * float(np.log1p(0.25 * x * x).sum())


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
        self.bounds = [(low, high)] * self.size
        if pdf is not None:
            check_pdf(pdf, self.size, self.name)
            if not self.polynomial:
                self.bounds = [(max(a, low), min(b, high)) for a, b in Support.of(pdf).bounds]
        self.support = Support(self.bounds)
        self.steps = np.where(np.isfinite(self.bounds).any(axis=1), 0.5, 0.5 * guess.unit)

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
            return _student(value / self.guess.unit)
        if self.kind == "real":
            return _student((value - self.guess.value) / (10 * self.guess.unit))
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
