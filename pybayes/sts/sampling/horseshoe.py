"""Updating the scales of a horseshoe prior (Carvalho, Polson and Scott, 2010).

The weights have scales s = tau * lambda, with lambda half-Cauchy of width 1 and tau half-Cauchy of
a given width. Given the weights tau can hardly move, so it takes two other steps, one holding
lambda and one holding s. Where the data hinder one of them, the other is free.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array
from pybayes.sts.sampling.weights import Conditional, Whitened

Horseshoes = list[tuple[slice, float]]  # the weights of each, and the width of its tau

_SWEEPS = 4  # for each pass of the filter, which costs about as much as they all do


def update(
    horseshoes: Horseshoes, taus: Array, data: Whitened, now: Conditional, rng: Generator
) -> Conditional:
    """Move `taus` in place, and return the posterior of the weights under new scales."""
    for _ in range(_SWEEPS if horseshoes else 0):
        weights, scales, proposed = now.draw(rng), now.scales.copy(), taus.copy()
        for i, (own, width) in enumerate(horseshoes):
            scales[own] = taus[i] * _local_scales(
                scales[own] / taus[i], weights[own] / taus[i], rng
            )
            proposed[i] = _tau_given_scales(taus[i], scales[own], width, rng)
        if (after := data.given(scales)).log_evidence > -math.inf:
            now, taus[:] = after, proposed
        now = _move_taus(horseshoes, taus, data, now, rng)
    return now


def _move_taus(
    horseshoes: Horseshoes, taus: Array, data: Whitened, now: Conditional, rng: Generator
) -> Conditional:
    """A Metropolis step for each tau, holding lambda, with the weights integrated out."""
    for i, (own, width) in enumerate(horseshoes):
        factor, scales = math.exp(rng.standard_normal()), now.scales.copy()
        scales[own] *= factor
        after = data.given(scales)
        gain = _log_prior(taus[i] * factor, width) - _log_prior(taus[i], width)
        if gain + after.log_evidence - now.log_evidence > -rng.standard_exponential():
            now, taus[i] = after, taus[i] * factor
    return now


def _log_prior(tau: float, width: float) -> float:
    """The density of log(tau)."""
    return -math.log(tau / width + width / tau)


def _local_scales(lambdas: Array, ratios: Array, rng: Generator) -> Array:
    """Slice-sample e = 1 / lambda^2, whose density is exp(-e ratio^2 / 2) / (1 + e)."""
    precisions, rates = lambdas**-2, np.maximum(0.5 * ratios * ratios, 1e-200)
    for heights, shares in 1 - rng.random((3, 2, len(lambdas))):
        limits = (1 + precisions) / heights - 1
        masses = np.maximum(shares * np.expm1(-rates * limits), 2.0**-53 - 1)
        precisions = np.maximum(-np.log1p(masses) / rates, 1e-200)
    return precisions**-0.5


def _tau_given_scales(tau: float, scales: Array, width: float, rng: Generator) -> float:
    def log_density(tau: float) -> float:
        return _log_prior(tau, width) - float(np.log(tau + scales * scales / tau).sum())

    other = tau * math.exp(3.4 / math.sqrt(len(scales) + 1) * rng.standard_normal())
    return other if log_density(other) - log_density(tau) > -rng.standard_exponential() else tau
