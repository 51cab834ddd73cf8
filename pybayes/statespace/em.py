"""Learning a general model's matrices by expectation maximisation (Shumway and Stoffer, 1982)."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace.arguments as arguments
import pybayes.statespace.filtering as filtering
import pybayes.statespace.systems as systems
from pybayes._core.arrays import PerStep
from pybayes._core.types import Array, Part, System
from pybayes.statespace.filtering import ForwardFilter, Smoothed
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.statespace.systems import Start

_FIELDS = {
    "transition_matrix": "A",
    "transition_noise": "Q",
    "observation_matrix": "C",
    "observation_noise": "R",
}
_PRIOR = "initial_state_prior"


class EMResults(NamedTuple):
    """What `fit_em` found."""

    model: LinearGaussianStateSpaceModel
    log_likelihoods: Array
    """Of all the series together: at the start and after each iteration. The last is `model`'s."""
    converged: bool
    """Whether the last iteration gained less than the tolerance."""


def fit_em(
    model: LinearGaussianStateSpaceModel,
    x: ArrayLike,
    *,
    fixed: Collection[str] = (),
    mask: Any = None,
    max_iterations: int = 100,
    tolerance: float = 1e-6,
) -> EMResults:
    """Raise the likelihood of `x` by expectation maximisation, starting from `model`.

    Parameters
    ----------
    model : LinearGaussianStateSpaceModel
        A general model without batch axes. Its prior is on the first observed step.
    x : array_like, (..., T, j)
        One series, or many from the one model; NaN where missing.
    fixed : collection of str
        Which of "transition_matrix", "transition_noise", "observation_matrix",
        "observation_noise" and "initial_state_prior" to keep. Whatever varies in time must be
        among them. The noises' means are always kept, and so is a diffuse or stationary prior.
    mask : array_like of bool, (..., T), optional
    max_iterations : int
    tolerance : float
        Stop once an iteration raises the log-likelihood by less than this for each observed value.
    """
    free = _free_parts(model, [fixed] if isinstance(fixed, str) else list(fixed))
    iterations = arrays.as_count(max_iterations, 0, "max_iterations")
    if arrays.as_number(tolerance, "tolerance") < 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}")
    data = model._data(x, mask, "x", ())
    ys = data.ys if data.mask is None else np.where(data.mask[:, None, :, None], np.nan, data.ys)
    ys = np.ascontiguousarray(ys)
    observed = np.count_nonzero(ys == ys)
    if not observed:
        raise ValueError("x has no observed value to learn from")
    patterns = _patterns(ys)

    system, start = systems.flatten(model._system, ()), model._start.flatten(())
    history: list[float] = []
    while True:
        smoothed = _expect(system, start, ys, model)
        history.append(float(smoothed.log_likelihood.sum()))
        converged = len(history) > 1 and abs(history[-1] - history[-2]) < tolerance * observed
        if converged or len(history) > iterations:
            break
        if free & {"transition_matrix", "transition_noise"} and model.num_timesteps > 1:
            system = _maximise(system, "transition", _transition_sums(system, smoothed), free)
        if free & {"observation_matrix", "observation_noise"}:
            sums = _observation_sums(system, smoothed, ys, patterns)
            system = _maximise(system, "observation", sums, free)
        if _PRIOR in free:
            start = _first_state(smoothed, model.latent_size)

    learnt: dict[str, Any] = {_PRIOR: (start.mean[0], start.cov[0])} if _PRIOR in free else {}
    for name in free - {_PRIOR}:
        learnt[name] = getattr(system, _FIELDS[name]).values[0, 0]
        if name.endswith("noise"):
            learnt[name] = arguments.moments_of(getattr(model, name), name)[0], learnt[name]
    return EMResults(model.copy(**learnt), np.array(history), bool(converged))


def _free_parts(model: LinearGaussianStateSpaceModel, fixed: list[str]) -> set[str]:
    if not isinstance(model, LinearGaussianStateSpaceModel) or set(_FIELDS) - set(
        model._parameters
    ):
        raise TypeError(f"model must be a general LinearGaussianStateSpaceModel, got {model!r}")
    if model.batch_shape:
        raise ValueError(f"model must have no batch axes, got batch shape {model.batch_shape}")
    names = [*_FIELDS, _PRIOR]
    if unknown := [name for name in fixed if name not in names]:
        raise ValueError(f"fixed must name some of {', '.join(names)}; got {unknown[0]!r}")
    free, given = set(names) - set(fixed), model._parameters
    if isinstance(given[_PRIOR], str):
        free.discard(_PRIOR)
        if given[_PRIOR] == "stationary" and free & {"transition_matrix", "transition_noise"}:
            raise ValueError(
                "with a stationary prior, transition_matrix and transition_noise must be fixed"
            )
    for name in _FIELDS:
        value = given[name]
        value = value[1] if name.endswith("noise") and isinstance(value, (tuple, list)) else value
        # A noise that varies would weigh the steps of its matrix's regression unequally.
        affected = free & {name, name.replace("noise", "matrix")}
        if affected and (callable(value) or isinstance(value, PerStep)):
            raise ValueError(
                f"{name} varies in time, so {' and '.join(sorted(affected))} must be fixed"
            )
    return free


def _expect(
    system: System, start: Start, ys: Array, model: LinearGaussianStateSpaceModel
) -> Smoothed:
    """Smooth each state together with the one before it, which gives their cross covariance."""
    A, Q, C, R, b, d = system
    n = A.values.shape[-1]
    zeros = np.zeros((n, n))
    shifting = systems.block_diagonal([A.values, zeros])
    shifting[..., n:, :n] = np.eye(n)
    pairs = System(
        Part(shifting, A.index),
        Part(systems.block_diagonal([Q.values, zeros]), Q.index),
        Part(systems.side_by_side([C.values, zeros[0]]), C.index),
        R,
        b and Part(systems.side_by_side([b.values, zeros[0]]), b.index),
        d,
    )
    start = systems.join_starts([start, Start(zeros[0], zeros)])
    smoothed = filtering.smooth(ForwardFilter(pairs, ys, start, None, model._kernel()))
    filtering.check_overflow(smoothed.log_likelihood, smoothed.covs)
    if np.isinf(smoothed.log_likelihood).any():
        raise ValueError(
            "x is impossible under the model: it differs from a value without variance"
        )
    if smoothed.unknown is not None and smoothed.unknown.any():
        raise ValueError("x does not determine every diffuse state: give a Gaussian prior")
    return smoothed


class _Sums(NamedTuple):
    """Expected sums over the steps, for a regression on states z with present residuals e."""

    ee: Any
    ez: Any
    zz: Any
    steps: Any


def _products(left: Array, right: Array) -> Array:
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def _transition_sums(system: System, smoothed: Smoothed) -> _Sums:
    means, covs = smoothed.means[:, :, 1:], smoothed.covs[:, 1:]
    groups, series, steps = means.shape[:3]
    n = system.A.values.shape[-1]
    # The residual is weights @ (state, the state before) - b.
    weights = systems.side_by_side([np.eye(n), -systems.every_step(system.A, 2)[0, :steps]])
    errors, before = (weights @ means[..., None])[..., 0], means[..., n:]
    if system.b is not None:
        errors -= systems.every_step(system.b, 1)[0, :steps]
    covs = series * (covs.sum(0) if len(weights) > 1 else covs.sum((0, 1))[None])
    spread = weights @ covs
    return _Sums(
        _products(errors, errors) + (spread @ weights.swapaxes(1, 2)).sum(0),
        _products(errors, before) + spread[:, :, n:].sum(0),
        _products(before, before) + covs[:, n:, n:].sum(0),
        groups * series * steps,
    )


def _patterns(ys: Array) -> list[tuple[Any, Any, Any]]:
    """Each set of outputs that is observed together, with the groups and steps where it is."""
    seen = ys[:, 0] == ys[:, 0]
    kinds, which = np.unique(seen.reshape(-1, seen.shape[2]), axis=0, return_inverse=True)
    which = which.reshape(seen.shape[:2])
    return [(kind, *np.nonzero(which == i)) for i, kind in enumerate(kinds) if kind.any()]


def _observation_sums(system: System, smoothed: Smoothed, ys: Array, patterns: Any) -> _Sums:
    series, n = ys.shape[1], system.A.values.shape[-1]
    C, R = systems.every_step(system.C, 2)[0], system.R.values[0, 0]
    states = smoothed.means[..., :n]
    residuals = ys - (C @ states[..., None])[..., 0]
    if system.d is not None:
        residuals -= systems.every_step(system.d, 1)[0]
    terms = []
    for seen, groups, steps in patterns:
        # A missing output's noise is its regression on the others', plus an independent part.
        fill = np.eye(len(R))[:, seen]
        if not seen.all():
            fill[~seen] = _regress(R[np.ix_(~seen, seen)], R[np.ix_(seen, seen)])
        errors, means = residuals[groups, :, steps][..., seen] @ fill.T, states[groups, :, steps]
        covs = series * smoothed.covs[groups, steps, :n, :n]
        weights = fill @ (C[steps] if len(C) > 1 else C)[:, seen]
        covs = covs if len(C) > 1 else covs.sum(0)[None]
        spread, count = weights @ covs, series * len(steps)
        unexplained = count * (R - fill @ R[seen])
        ee = _products(errors, errors) + (spread @ weights.swapaxes(1, 2)).sum(0) + unexplained
        ez = _products(errors, means) - spread.sum(0)
        terms.append((ee, ez, _products(means, means) + covs.sum(0), count))
    return _Sums._make([sum(column) for column in zip(*terms, strict=True)])


def _regress(cross: Array, square: Array) -> Array:
    """cross @ inverse(square), for a covariance `square` of any rank and in any units."""
    scales = np.sqrt(square.diagonal())
    scales = np.where(scales > 0, scales, 1)
    return (
        np.linalg.lstsq(square / scales / scales[:, None], (cross / scales).T, None)[0].T / scales
    )


def _nearest_covariance(matrix: Array) -> Array:
    """Remove the asymmetry and the negative eigenvalues that rounding leaves."""
    matrix = 0.5 * (matrix + matrix.T)
    scales = np.sqrt(np.maximum(matrix.diagonal(), 0))
    inverse = 1 / np.where(scales > 0, scales, np.inf)
    values, vectors = np.linalg.eigh(matrix * inverse * inverse[:, None])
    root = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T


def _maximise(system: System, kind: str, sums: _Sums, free: set[str]) -> System:
    learnt: dict[str, Any] = {}
    squares = sums.ee
    if f"{kind}_matrix" in free:
        field, change = _FIELDS[f"{kind}_matrix"], _regress(sums.ez, sums.zz)
        learnt[field] = Part(np.ascontiguousarray(getattr(system, field).values + change))
        squares = squares - change @ sums.ez.T
    if f"{kind}_noise" in free:
        learnt[_FIELDS[f"{kind}_noise"]] = Part(
            _nearest_covariance(squares / sums.steps)[None, None]
        )
    return system._replace(**learnt)


def _first_state(smoothed: Smoothed, n: int) -> Start:
    means = smoothed.means[:, :, 0, :n].reshape(-1, n)
    mean = means.mean(0)
    cov = smoothed.covs[:, 0, :n, :n].mean(0) + _products(means - mean, means - mean) / len(means)
    return Start(mean[None], _nearest_covariance(cov)[None])
