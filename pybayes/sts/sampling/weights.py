"""Regression weights, which are integrated out of the likelihood and then drawn all at once.

The Kalman filter is linear in its data. Run over the series and over each regressor, it turns the
model into an ordinary regression with unit noise, v = Z' w + e. With a normal prior on w, the
likelihood and the posterior of w then have closed forms. The horseshoe is a normal prior too, given
its scales, which are updated in turn with no further pass of the filter.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

import pybayes.statespace.diffuse as diffuse
import pybayes.sts.sampling.priors as priors
from pybayes._core.types import Array
from pybayes.pdfs.gauss import GaussPdf
from pybayes.statespace.filtering import ForwardFilter
from pybayes.sts.fitting.parameter import Parameter
from pybayes.sts.fitting.problem import Problem

if TYPE_CHECKING:
    from pybayes.sts.component import Sum

Horseshoes = list[tuple[slice, float]]  # the weights of each, and the width of its tau

_SWEEPS = 4  # of a horseshoe for each pass of the filter, which costs about as much as they all do
_VAGUE = 100.0  # a plain weight's prior lets its regressor explain the data so many times over


def is_sparse(part: Any) -> bool:
    return hasattr(part, "weights_prior_scale")


def silenced(model: Sum, parts: list[Any], steps: int) -> Any:
    """The model in which some regressions keep their places, but add nothing."""
    nothing = {
        "design_matrix": np.zeros((steps, 1)),
        "feature_names": None,
        "parameters": (Parameter("weights", "real", (1,), np.zeros(1)),),
    }
    names = {part.name for part in parts}
    components = [p._with(**nothing) if p.name in names else p for p in model.components]
    return model._with(components=tuple(components))


class Whitened(NamedTuple):
    """The log-likelihood of weights w is log_norm - |v - w @ Z|^2 / 2."""

    log_norm: float
    v: Array
    Z: Array
    gram: Array
    """Z Z'."""

    def log_likelihood(self, weights: Array) -> float:
        errors = self.v - weights @ self.Z
        return self.log_norm - 0.5 * float(errors @ errors)

    def given(self, scales: Array) -> Conditional:
        """Integrate out weights that are N(0, scales^2) a priori."""
        precision = self.gram * scales * scales[:, None]
        precision.flat[:: len(scales) + 1] += 1
        root, failed = dpotrf(precision.T, overwrite_a=True)
        if failed:
            return Conditional(-math.inf, scales, scales, root)
        mean = dpotrs(root, scales * (self.Z @ self.v))[0]
        # From the residuals, since v'v less the part explained would cancel in a close fit.
        total = self.log_likelihood(scales * mean) - 0.5 * mean @ mean
        return Conditional(float(total - np.log(root.diagonal()).sum()), scales, mean, root)


class Conditional(NamedTuple):
    """The posterior of the weights over their prior `scales`: N(mean, inverse(root' root))."""

    log_evidence: float
    scales: Array
    mean: Array
    root: Array

    def draw(self, rng: Generator) -> Array:
        noise = dtrtrs(self.root, rng.standard_normal(len(self.mean)))[0]
        return self.scales * (self.mean + noise)


class Design:
    """All the regressors side by side, each scaled so that its weight has a prior of unit size.

    A component's own weights are ``mean + standard_weights @ root``.

    Parameters
    ----------
    parts : list of components
    problem : Problem
        With those components silenced.
    given : mapping
        The user's priors.
    """

    def __init__(self, parts: list[Any], problem: Problem, given: Mapping[str, Any]) -> None:
        y, seen = problem.y, problem.y == problem.y
        # Centred regressors keep their weights apart from an offset, which is put right afterwards.
        offset = "constant_offset" not in problem.fixed and "constant_offset" not in given
        centring = offset or problem.model._has_level()
        spread = np.std(y[seen]) if centring else np.abs(y[seen]).max()
        self.maps: list[tuple[slice, Array, Array]] = []
        self.horseshoes: list[tuple[slice, float]] = []
        columns, centres, self.size = [], [], 0
        for part in parts:
            X = np.nan_to_num(part.design_matrix[: len(y)])
            own = slice(self.size, self.size + X.shape[1])
            size = problem.unit if is_sparse(part) else _VAGUE * (spread or problem.unit)
            mean, root = _prior(part, size / _spreads(X[seen]), given)
            centres.append(X[seen].mean(axis=0) * centring)
            y = y - (X - centres[-1]) @ mean
            columns.append(root @ (X - centres[-1]).T)
            self.maps.append((own, mean, root))
            self.horseshoes += [(own, part.weights_prior_scale)] if is_sparse(part) else []
            self.size = own.stop
        self.centres = np.concatenate(centres) * offset
        level = np.nanmean(y) if problem.model._has_level() else 0.0  # taken out to keep digits
        # The series of zeros shows the filter's response to the model's own means.
        series = np.vstack([np.zeros(len(y)), y - level, *columns])
        self.ys = np.where(seen, series, np.nan)[None, :, :, None]

    def weights(self, standard: Array) -> Array:
        """All the components' own weights, one after another."""
        return np.concatenate([mean + standard[own] @ root for own, mean, root in self.maps])

    def whitened(self, problem: Problem, vector: Array) -> Whitened | None:
        """The regression under the other parameters' `vector`; None if it has no likelihood."""
        system, start = problem.build(vector[None], 0, len(problem.y))
        state = ForwardFilter(system, self.ys, start, None, None)
        trace = state.sweep(state.steps, ("innovations",))
        if not np.isfinite(trace.log_likelihood).all():
            return None
        innovations, log_norm = trace.innovations[0, :, :, 0], trace.log_norm[0]
        errors, free = innovations[: state.series], innovations[state.series :]
        if len(free):
            estimate = state.solve(diffuse.absorb(None, trace.innovations, state.series))
            errors, log_norm = (
                errors + estimate.coefficients[0] @ free,
                log_norm - estimate.log_det[0],
            )
        Z = errors[2:] - errors[0]
        return Whitened(float(log_norm), errors[1].copy(), Z, Z @ Z.T)


def _spreads(X: Array) -> Array:
    """Each column's standard deviation; for a constant one its size, or 1."""
    spreads, sizes = X.std(axis=0), np.abs(X).max(axis=0)
    return np.where(spreads > 1e-13 * sizes, spreads, np.where(sizes, sizes, 1))


def _prior(part: Any, units: Array, given: Mapping[str, Any]) -> tuple[Array, Array]:
    name = f"{part.name}/weights"
    if (pdf := given.get(name)) is None:
        return np.zeros(len(units)), np.diag(units)
    if is_sparse(part):
        raise ValueError(f"the prior of {name} is the horseshoe: set its weights_prior_scale")
    priors.check_pdf(pdf, len(units), name)
    if type(pdf) is not GaussPdf:
        raise TypeError(f"the prior of {name} must be a GaussPdf, got {pdf!r}")
    variances, directions = np.linalg.eigh(pdf.covariance())
    return pdf.mean(), (directions * np.sqrt(np.maximum(variances, 0))).T


def update_horseshoes(
    horseshoes: Horseshoes, taus: Array, data: Whitened, now: Conditional, rng: Generator
) -> Conditional:
    """Move `taus` in place, and return the posterior of the weights under new scales.

    The weights have scales s = tau * lambda, with lambda half-Cauchy of width 1 and tau half-Cauchy
    of a given width (Carvalho, Polson and Scott, 2010). Given the weights tau can hardly move, so
    it takes two other steps, one holding lambda and one holding s. Where the data hinder one of
    them, the other is free.
    """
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
