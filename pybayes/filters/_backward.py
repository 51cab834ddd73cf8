"""Particle smoothing by backward sampling, in time linear in the number of particles.

Given a path's future, its particle at step t should be i with probability proportional to
``w[i] * link(i)``, where the link is the density of that future given particle i. Evaluating every
link would cost N for each of N paths. Instead a path starts from the particle it descends from,
which is already such a draw, and is offered a few others drawn by weight, each accepted with the
ratio of the links (Bunch and Godsill, 2013; Dau and Chopin, 2023). No bound on the density is
needed, and a singular transition only means that fewer offers are accepted.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import pybayes.wrappers._random as _random
import pybayes.wrappers._resampling as _resampling
from pybayes._core.errors import name_step
from pybayes._core.types import Array
from pybayes.filters._engine import conditions
from pybayes.filters.base import Estimates
from pybayes.pdfs.base import CPdf
from pybayes.pdfs.empirical_base import scheme_number, unwrapped


class Cloud(NamedTuple):
    """The weighted particles of one step, and how they got there from the step before."""

    particles: Array
    weights: Array
    ancestors: Any
    """The particles that resampling kept for the next step; None if it was not done."""
    cond: Array
    dynamics: CPdf


def last_of_paths(cloud: Cloud, rng: Generator) -> Any:
    """Draw the particle at which each path ends."""
    return _resampling.ancestors(cloud.weights, scheme_number("systematic"), rng)


def step_back(
    cloud: Cloud, successors: Any, log_link: Callable[[Any], Array], moves: int, rng: Generator
) -> Any:
    """Draw each path's particle in `cloud`, given the index of its particle in the next."""
    chosen = successors if cloud.ancestors is None else cloud.ancestors[successors]
    count = len(chosen)
    if moves == 0:
        return chosen
    links = log_link(chosen)
    for move in range(moves):
        # Independent draws, so that by rotating them each path gets up to N independent offers.
        if move % count == 0:
            offers = _resampling.ancestors(cloud.weights, scheme_number("multinomial"), rng)
            rng.shuffle(offers)
        else:
            offers = np.roll(offers, 1)
        offered = log_link(offers)
        accepted = offered - np.log(_random.uniforms(rng, count, 1)[:, 0]) > links
        chosen, links = np.where(accepted, offers, chosen), np.where(accepted, offered, links)
    return chosen


def transition_logs(cloud: Cloud, following: Cloud, futures: Array, index: Any) -> Array:
    """log p(futures[k] | particle index[k] of `cloud`)."""
    previous = _resampling.take_rows(cloud.particles, index)
    conds = conditions(following.dynamics, previous, following.cond)
    return following.dynamics._log_marginal(futures, conds)


def smooth_particles(
    history: list[Cloud], angles: list[int], out: Estimates, moves: int, rng: Generator
) -> None:
    """Replace the moments in `out` by those of the paths; the last step's are already right."""
    chosen = last_of_paths(history[-1], rng)
    states = _resampling.take_rows(history[-1].particles, chosen)
    equal = np.ones(len(chosen))
    for t in reversed(range(len(history) - 1)):
        log_link = functools.partial(transition_logs, history[t], history.pop(), states)
        try:
            chosen = step_back(history[t], chosen, log_link, moves, rng)
        except Exception as error:
            name_step(error, f"smoothing back from step {t + 1}")
            raise
        states = _resampling.take_rows(history[t].particles, chosen)
        _resampling.moments(equal, unwrapped(states, equal, angles), out.means, out.covs, t)
