"""One model on one series: likelihoods and forecasts for a batch of parameter vectors."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
import pybayes.sts.fitting.constraints as constraints
from pybayes._core.types import Array, Part, System
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.systems import Start
from pybayes.sts.fitting.parameter import Guess, Parameter
from pybayes.sts.fitting.sparse import ONE, LaneSeries, SparseModel

if TYPE_CHECKING:
    from pybayes.sts.component import Sum

_BATCH_NUMBERS = 1 << 21  # how many innovations and matrix entries to hold at once
# With more states, eight covariances side by side outgrow the caches, and one at a time is quicker.
_MOST_LANE_STATES = 200


def moments(y: Array) -> tuple[float, float]:
    """The mean and standard deviation of the values that are not NaN; zeros if there is none."""
    seen = y[y == y]
    mean = float(seen.sum()) / (len(seen) or 1)
    seen -= mean
    return mean, math.sqrt(seen.dot(seen) / (len(seen) or 1))


def step_size(y: Array) -> float:
    """How far the series typically moves between observations; never zero."""
    seen = y[y == y]
    largest, spread = float(np.abs(seen).max()), moments(seen[1:] - seen[:-1])[1]
    return spread if spread > 1e-13 * largest else float(np.ptp(seen)) or largest or 1.0


class Problem:
    """The likelihood of a `Sum` as a function of its free parameters.

    A *vector* holds the free parameters' own, constrained values, one after another.

    Parameters
    ----------
    model : Sum
        With its regressors laid out on the steps of `y`, and its offset decided.
    y : ndarray, (T,)
        NaN where missing.

    Attributes
    ----------
    free : list of Parameter
        Under their full names. `slots` gives each one's slice of a vector, whose length is `size`.
    layout : list of (kind, start, length)
        The same, for `constraints`.
    """

    def __init__(self, model: Sum, y: Array) -> None:
        self.model, self.y = model, y
        self.free: list[Parameter] = []
        self.slots: list[slice] = []
        self.fixed: dict[str, Any] = {}
        self.layout: constraints.Layout = []
        self.size = self._states = 0
        self._parameters = model._explicit_parameters()
        for parameter in self._parameters:
            count = math.prod(parameter.shape)
            if parameter.value is not None or not count:
                self.fixed[parameter.name] = parameter.value if count else np.empty(0)
            else:
                self.free.append(parameter)
                self.slots.append(slice(self.size, self.size + count))
                self.layout.append((parameter.kind, self.size, count))
                self.size += count
        self.ys = y.reshape(1, 1, -1, 1)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "y": self.y}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Problem.__init__(self, state["model"], state["y"])

    @cached_property
    def unit(self) -> float:
        return step_size(self.y)

    @cached_property
    def _centre(self) -> float:
        """A large offset is taken out to keep the digits, where that changes nothing else."""
        movable = self.model._has_level() or "constant_offset" not in self.fixed
        return moments(self.y)[0] if movable else 0.0

    @cached_property
    def _lanes(self) -> LaneSeries | None:
        """The quick way to likelihoods."""
        bare = 0
        if len(self.model.components) == 1 and self.fixed.get("observation_noise_scale") == 0:
            seen = (self.y == self.y).nonzero()[0]
            bare = len(seen) if seen[-1] - seen[0] < len(seen) else 0
        return self._on_lanes(SparseModel(len(self.y), self.size, bare))

    def _on_lanes(self, sparse: SparseModel) -> LaneSeries | None:
        """Fill in an empty sparse model, which needs every component to be built in."""
        if not all([part._is_built_in() for part in self.model.components]):
            return None
        slots: dict[str, Any] = {}
        for parameter, slot in zip(self.free, self.slots, strict=True):
            slots[parameter.name] = range(slot.start, slot.stop) if parameter.shape else slot.start
        for name, kind, shape, _, _ in self._parameters:
            if name in self.fixed:
                value = self.fixed[name] ** 2 if kind == "scale" else self.fixed[name]
                slots[name] = (
                    sparse.add_values(value.tolist()) if shape else sparse.add_value(value)
                )
        self.model._add_terms(sparse, slots)
        if "constant_offset" not in self.fixed:
            sparse.offset.insert(1, (0, 0, ONE, -self._centre))
        if sparse.n > _MOST_LANE_STATES:
            return None
        scales = [start for kind, start, _ in self.layout if kind == "scale"]
        return LaneSeries(sparse, scales, self.y - self._centre)

    def values(self, vectors: Array) -> dict[str, Any]:
        """All parameters by name. The free ones have the leading axes of `vectors`, (..., size)."""
        values = dict(self.fixed)
        for parameter, slot in zip(self.free, self.slots, strict=True):
            values[parameter.name] = vectors[..., slot if parameter.shape else slot.start]
        return values

    def vector(self, values: dict[str, Any]) -> Array:
        """The vector of the free ones among named values."""
        return np.concatenate([np.empty(0), *[np.ravel(values[p.name]) for p in self.free]])

    def guesses(self) -> list[Guess]:
        """What the data suggest for each of `free`."""
        guesses = self.model._guesses(self.y, self.unit)
        return [guesses[parameter.name] for parameter in self.free]

    def build(self, vectors: Array, first: int, count: int) -> tuple[System, Start]:
        """The kernels' system for some steps, and the start at step 0, for vectors (G, size)."""
        system, start = self.model._build(self.values(vectors), first, count)
        batch = (len(vectors),)
        self._states = start.mean.shape[-1]
        return systems.flatten(system, batch), start.flatten(batch)

    def start(self, vectors: Array) -> ForwardFilter:
        """A filter that is about to go through the series, with a group for each vector."""
        system, start = self.build(vectors, 0, len(self.y))
        return ForwardFilter(system, self.ys, start, None, None)

    def evaluate(self, vectors: Array) -> Array:
        """The `Likelihood` of each allowed vector, as a row (log_norm, squares, count).

        A vector that has none gets NaN.
        """
        pieces = self._lanes.evaluate(vectors) if self._lanes else None
        return self._evaluate_in_halves(vectors) if pieces is None else pieces

    def _evaluate_in_halves(self, vectors: Array) -> Array:
        """Split a batch until it fits in memory, and until a vector that fails is alone."""
        if len(vectors) <= max(_BATCH_NUMBERS // (len(self.y) + 8 * self._states**2), 1):
            try:
                with np.errstate(all="ignore"):
                    return self.evaluate_strictly(vectors)
            except ValueError:  # which includes LinAlgError
                if len(vectors) == 1:
                    return np.array([[np.nan, np.nan, 1]])
        return np.vstack([self._evaluate_in_halves(half) for half in np.array_split(vectors, 2)])

    def evaluate_strictly(self, vectors: Array) -> Array:
        """`evaluate` by the general filter, where a component's error comes through."""
        centres = [self._centre * (p.name == "constant_offset") for p in self.free]
        vectors = vectors - np.repeat(centres, [length for _, _, length in self.layout])
        system, start = self.build(vectors, 0, len(self.y))
        log_norm, squares, count = filtering.likelihood(system, self.ys - self._centre, start)
        pieces = np.empty((len(vectors), 3))
        pieces[:, 0], pieces[:, 1], pieces[:, 2] = log_norm, squares[:, 0], count
        return pieces

    def log_likelihoods(self, vectors: Array) -> Array:
        """The log-likelihood (G,) of any vectors (G, size); -inf where there is none."""
        totals, good = np.full(len(vectors), -np.inf), constraints.allowed(self.layout, vectors)
        if good.any():
            pieces = self.evaluate(vectors[good])
            totals[good] = pieces[:, 0] - 0.5 * pieces[:, 1]
        return np.where(totals < np.inf, totals, -np.inf)

    def forecasts(self, vectors: Array, steps: int) -> tuple[Array, Array]:
        """The means and variances, each (G, steps), of the observations after the series."""
        lanes = self._on_lanes(SparseModel(len(self.y) + steps, self.size, 0))
        if lanes and (found := lanes.forecasts(vectors, steps)):
            return found[0] + self._centre, found[1]
        future = self.build(vectors, len(self.y), steps)[0]
        means, covs = filtering.forecast(self.start(vectors), future, steps)
        shape = len(vectors), steps
        return np.broadcast_to(means[:, 0, :, 0], shape), np.broadcast_to(covs[:, :, 0, 0], shape)

    def absorbs_a_constant(self) -> bool:
        """Tell whether the diffuse states can take up any offset of the data."""
        vector = self.vector(
            {p.name: guess.value for p, guess in zip(self.free, self.guesses(), strict=True)}
        )
        system, start = self.build(vector[None], 0, len(self.y))
        noise = Part(np.full((1, 1, 1, 1), self.unit**2))
        system = system._replace(R=noise, b=None, d=None)
        start = start._replace(mean=np.zeros_like(start.mean))
        ones = self.unit + 0 * self.ys
        return bool(filtering.likelihood(system, ones, start).squares[0, 0] < 1e-14)
