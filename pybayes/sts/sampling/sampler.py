"""From a model and the caller's series to a `Posterior`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.estimation as estimation
import pybayes.sts.fitting.search as search
import pybayes.sts.sampling.weights as weights
from pybayes._core.types import Array
from pybayes.mcmc import AdaptiveMetropolis, Schedule, run_chains
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.sampling.posterior import Posterior
from pybayes.sts.sampling.priors import Prior

if TYPE_CHECKING:
    from pybayes.sts.component import Sum

_MOST_PROPOSALS = 6  # for each draw
_SHORT = 1000


def sample(
    model: Sum,
    y: Any,
    transform: Any,
    priors: Any,
    plan: Schedule,
    rng: Any,
    executor: Any,
    progress: Any,
) -> Posterior:
    """Do the work of `StructuralTimeSeries.sample_posterior`."""
    generator = arrays.as_generator(rng)
    model, data = estimation.prepare(model, y, transform)
    parts, steps = model._regressions(), len(data.y)
    # Enough regressors can mimic any offset, but not under a prior that keeps most of them out.
    dense = weights.silenced(model, list(filter(weights.is_sparse, parts)), steps)
    if not estimation.needs_offset(dense, data.z):
        model = model._without_offset()
    problem = Problem(weights.silenced(model, parts, steps), data.z)

    shapes = {parameter.name: parameter.shape for parameter in problem.free}
    shapes |= {f"{part.name}/weights": part._regressors().shape[1:] for part in parts}
    if not shapes:
        raise ValueError("every parameter of the model is fixed, so there is nothing to sample")
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors must map the names of parameters to densities, got {priors!r}")
    if unknown := [name for name in priors if name not in shapes]:
        raise ValueError(f"priors has {unknown[0]!r}, but the free parameters are {list(shapes)}")
    shapes |= {f"{part.name}/global_scale": () for part in parts if weights.is_sparse(part)}

    design = weights.Design(parts, problem, priors) if parts else None
    sampler = _Structural(problem, design, priors, generator)
    records, rates = run_chains(sampler, plan, generator, executor, progress)
    return Posterior(records[:, :, 1:], shapes, records[:, :, 0], rates, model, data)


class _ChainState:
    """A chain. The weights' prior scales, and the last draw of them, are in a `Design`'s units."""

    chain: AdaptiveMetropolis
    scales: Array
    taus: Array
    weights: Array


class _Structural:
    """Metropolis-Hastings with the states and any weights integrated out; then the weights.

    What a chain has found at its point is the vector, its log prior, and either its
    log-likelihood or, with regressions, the `Whitened` data.
    """

    uses_global_stream = False

    def __init__(
        self, problem: Problem, design: Any, given: Mapping[str, Any], rng: Generator
    ) -> None:
        self.problem, self.design = problem, design
        named = zip(problem.free, problem.guesses(), strict=True)
        self.priors = [Prior(p, guess, given.get(p.name)) for p, guess in named]
        best = self._best_vector()
        points = [
            p.point_near(best[s], rng) for p, s in zip(self.priors, problem.slots, strict=True)
        ]
        self.centre = np.concatenate([np.empty(0), *points])
        steps = [prior.steps(point) for prior, point in zip(self.priors, points, strict=True)]
        self.steps = np.concatenate([np.empty(0), *steps])
        # A chain takes longer to cross more dimensions, and short series have the odd shapes.
        quick = len(problem.y) <= _SHORT and all(
            [p._is_built_in() for p in problem.model.components]
        )
        self.proposals = min(max(problem.size - 1, 1), _MOST_PROPOSALS) if quick else 1

    def _best_vector(self) -> Array:
        """Near the maximum of the likelihood, so that no chain settles on a minor one."""
        try:
            return search.maximise(self.problem, {}, None, 30).vector
        except ValueError:  # too few data for a maximum, though not for a posterior
            guesses = self.problem.vector({p.name: p.guess.value for p in self.priors})
            self.problem.evaluate_strictly(guesses[None])  # lets a component's own error through
            return guesses

    def _density(self, state: _ChainState, point: Array) -> tuple[float, Any]:
        vector, log_prior = np.empty(len(point)), 0.0
        for prior, slot in zip(self.priors, self.problem.slots, strict=True):
            vector[slot], term = prior.at(point[slot])
            log_prior += term
        if log_prior == -math.inf:
            return log_prior, None
        if self.design is None:
            log_likelihood = float(self.problem.log_likelihoods(vector[None])[0])
            return log_prior + log_likelihood, (vector, log_prior, log_likelihood)
        try:
            with np.errstate(all="ignore"):
                data = self.design.whitened(self.problem, vector)
                evidence = -math.inf if data is None else data.given(state.scales).log_evidence
        except ValueError:  # no model has these parameters, as in `Problem.score`
            return -math.inf, None
        return log_prior + evidence, (vector, log_prior, data)

    def start(self, chain: int, warmup: int, rng: Generator) -> _ChainState:
        state = _ChainState()
        if self.design is not None:
            state.scales = np.ones(self.design.size)
            state.taus = np.array([width for _, width in self.design.horseshoes])
            for own, width in self.design.horseshoes:
                state.scales[own] = width * np.exp(rng.standard_normal(own.stop - own.start))
        # The chains start apart, or R-hat could not tell whether they have met.
        for reach in 0.5 ** np.arange(30):
            point = self.centre + reach * self.steps * rng.standard_normal(len(self.steps))
            if (scored := self._density(state, point))[0] > -math.inf:
                state.chain = AdaptiveMetropolis(
                    point, scored, self.steps, warmup * self.proposals, False
                )
                return state
        raise ValueError("y is impossible under the model at every starting value: add noise to it")

    def step(self, state: _ChainState, rng: Generator) -> bool:
        chain, density, moved = state.chain, functools.partial(self._density, state), True
        for _ in range(self.proposals if self.priors else 0):
            moved = chain.step(density, rng)
        if self.design is not None:
            _, log_prior, data = chain.found
            now = data.given(state.scales)
            now = weights.update_horseshoes(self.design.horseshoes, state.taus, data, now, rng)
            state.scales, state.weights = now.scales, now.draw(rng)
            chain.log_density = log_prior + now.log_evidence
        return moved

    def record(self, state: _ChainState) -> Array:
        vector, _, data = state.chain.found
        if self.design is None:
            return np.array([data, *vector])
        own, values = self.design.weights(state.weights), self.problem.values(vector)
        values["constant_offset"] = values["constant_offset"] - self.design.centres @ own
        numbers = [data.log_likelihood(state.weights)], self.problem.vector(values), own, state.taus
        return np.concatenate(numbers)
