"""One model on one series: likelihoods and forecasts for a batch of parameter vectors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
import pybayes.sts.fitting.parameter as kinds
import pybayes.sts.fitting.regressors as regressors
from pybayes._core.types import Array, Part, System
from pybayes.statespace.filtering import ForwardFilter, Likelihood
from pybayes.statespace.systems import Start
from pybayes.sts.fitting.parameter import Guess, Parameter

_BATCH_NUMBERS = 1 << 21  # how many innovations and matrix entries to hold at once


def step_size(y: Array) -> float:
    """How far the series typically moves between observations; never zero."""
    seen = y[y == y]
    moves = np.diff(seen)
    largest = float(np.abs(seen).max())
    spread = float(moves.std()) if len(moves) else 0.0
    return spread if spread > 1e-13 * largest else float(np.ptp(seen)) or largest or 1.0


def _weighted(weights: Array, terms: Array) -> Array:
    """Sums of `terms` (size, ...) with `weights` (G, size)."""
    if len(terms) != weights.shape[1]:  # no scale has a part in it, so it is zero
        return terms
    return (weights @ terms.reshape(len(terms), -1)).reshape(len(weights), *terms.shape[1:])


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
    """

    def __init__(self, model: Any, y: Array) -> None:
        self.model, self.y = model, y
        self.free: list[Parameter] = []
        self.slots: list[slice] = []
        self.fixed: dict[str, Any] = {}
        self.size = 0
        for parameter in model._explicit_parameters():
            count = math.prod(parameter.shape)
            if parameter.value is not None or not count:
                self.fixed[parameter.name] = parameter.value if count else np.empty(0)
            else:
                self.free.append(parameter)
                self.slots.append(slice(self.size, self.size + count))
                self.size += count
        self.ys = y.reshape(1, 1, -1, 1)
        self.unit = step_size(y)
        # Where it changes nothing else, a large offset is taken out to keep the digits.
        movable = model._has_level() or "constant_offset" not in self.fixed
        self._centre = float(np.nanmean(y)) if movable else 0.0
        self._centred = self.ys - self._centre
        names = [parameter.name for parameter in self.free]
        self._offset_slot = dict(zip(names, self.slots, strict=True)).get("constant_offset")
        self._states = 0
        # Every covariance is then linear in the variances, and nothing else depends on them.
        self._only_scales = {p.kind for p in self.free} == {"scale"} and model._scales_freely()
        self._alone: tuple[System, Start] | None = None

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

    def allowed(self, vectors: Array) -> Any:
        """Tell which of the vectors (G, size) satisfy the constraints."""
        good = np.ones(len(vectors), bool)
        for parameter, slot in zip(self.free, self.slots, strict=True):
            good &= kinds.allowed(parameter.kind, vectors[:, slot])
        return good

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

    def exact_score(self, vectors: Array) -> Likelihood:
        """`score`, but a vector from which no model can be built is an error."""
        system, start = self._mix(vectors) if self._only_scales else self._build_centred(vectors)
        score = filtering.likelihood(system, self._centred, start)
        fields = [score.log_norm, score.squares[:, 0], score.count]
        if len(score.count) != len(vectors):
            fields = [np.broadcast_to(field, len(vectors)) for field in fields]
        return Likelihood._make(fields)

    def _build_centred(self, vectors: Array) -> tuple[System, Start]:
        if self._offset_slot is not None:
            vectors = vectors.copy()
            vectors[:, self._offset_slot] -= self._centre
        return self.build(vectors, 0, len(self.y))

    def _mix(self, vectors: Array) -> tuple[System, Start]:
        """`build`, by weighting the covariances that each scale gives alone."""
        if self._alone is None:
            system, start = self.build(np.eye(self.size), 0, len(self.y))
            system = system.of_groups(slice(1))._replace(Q=system.Q, R=system.R)
            self._alone = system, start._replace(mean=start.mean[:1])
        (system, start), variances = self._alone, vectors * vectors
        Q, R = system.Q, system.R
        Q = Part(_weighted(variances, Q.values), Q.index)
        R = Part(_weighted(variances, R.values), R.index)
        start = Start(start.mean, _weighted(variances, start.cov), start.diffuse)
        return System(system.A, Q, system.C, R, system.b, system.d), start

    def score(self, vectors: Array) -> Likelihood:
        """The pieces, each (G,), of the log-likelihoods of allowed vectors; NaN on a failure."""
        most = max(_BATCH_NUMBERS // (len(self.y) + 8 * self._states**2), 1)
        if len(vectors) <= most:
            try:
                with np.errstate(all="ignore"):
                    return self.exact_score(vectors)
            except ValueError:  # which includes LinAlgError
                if len(vectors) == 1:
                    return Likelihood(np.full(1, np.nan), np.full(1, np.nan), np.ones(1, np.intp))
        halves = [self.score(half) for half in np.array_split(vectors, 2)]
        return Likelihood._make([np.concatenate(field) for field in zip(*halves, strict=True)])

    def log_likelihoods(self, vectors: Array) -> Array:
        """The log-likelihood (G,) of any vectors (G, size); -inf where there is none."""
        totals = np.full(len(vectors), -np.inf)
        good = self.allowed(vectors)
        if good.any():
            score = self.score(vectors[good])
            totals[good] = score.log_norm - 0.5 * score.squares
        return np.where(totals < np.inf, totals, -np.inf)

    def forecasts(self, vectors: Array, steps: int) -> tuple[Array, Array]:
        """The means and variances, each (G, steps), of the observations after the series."""
        regressors.require(self.model, None, len(self.y), np.ones(steps, bool))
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
