"""Backward sampling for the marginalized filter, with the linear part integrated out.

Each path carries what its future says about the linear state a: the likelihood of the later
observations, ``exp(-z' W z / 2 + v' z)`` with z = a - centre. Its integral under a particle's
Gaussian is part of that particle's link, and its product with that Gaussian is the smoothed
density (Lindsten, Bunch, Sarkka, Schon and Godsill, 2016). The centre is the filtered mean, which
keeps the quadratic forms small however far the state is from zero.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import pybayes.filters._backward as backward
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._resampling as _resampling
from pybayes._core.errors import name_step
from pybayes._core.types import Array
from pybayes.filters.base import Estimates
from pybayes.pdfs.empirical_base import unwrapped
from pybayes.pdfs.empirical_marginalized import mixture_moments


class Bank(NamedTuple):
    """One step of the marginalized filter: the cloud of b, and each particle's Kalman step."""

    cloud: backward.Cloud
    y: Array
    matrices: tuple[Any, ...]
    """A, B, C, D, Q, R: each shared, stacked or None."""
    means: Array
    covs: Array


class Future(NamedTuple):
    """W (N, n, n) and v (N, n, 1) of each path, about a centre (n, 1)."""

    W: Array
    v: Array
    centre: Array


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _solve(matrices: Array, right: Array) -> Any:
    """For scalars, division is far quicker than a LAPACK call for each."""
    return right / matrices if matrices.shape[-1] == 1 else np.linalg.solve(matrices, right)


def _log_determinant(matrices: Array) -> Array:
    return np.log(matrices[:, 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]


def _carry_back(future: Future, bank: Bank, chosen: Any, centre: Array) -> Future:
    """Take in the observation of `bank` and pass through its transition, in one go.

    That needs only C Q C' + R to be invertible, where doing one after the other would need R to be.
    """
    A, B, C, D, Q, R = [M if M is None or M.ndim == 2 else M[chosen] for M in bank.matrices]
    u, seen = bank.cloud.cond[:, None], np.flatnonzero(~np.isnan(bank.y))
    predicted = A @ centre if B is None else A @ centre + B @ u
    # Given the previous z and the observation, the next is N(F z + g, Q).
    F, g = A, predicted - future.centre
    W: Any = 0
    v: Any = 0
    if len(seen):
        C, R = C[..., seen, :], R[..., seen, :][..., seen]
        error = bank.y[seen, None] - C @ predicted - (0 if D is None else D[..., seen, :] @ u)
        H, cross = C @ A, Q @ _transposed(C)
        S = C @ cross + R
        if not _linalg.cholesky(np.ascontiguousarray(S)).diagonal(axis1=-2, axis2=-1).all():
            raise ValueError("smooth() needs C Q C' + R to be positive definite")
        precision = _solve(S, np.eye(len(seen)).reshape((1,) * (S.ndim - 2) + S.shape[-2:]))
        gain, weighed = cross @ precision, _transposed(H) @ precision
        kept = np.eye(len(centre)) - gain @ C
        F, g = kept @ A, g + gain @ error
        Q = kept @ Q @ _transposed(kept) + gain @ R @ _transposed(gain)
        W, v = weighed @ H, weighed @ error
    blur = np.eye(len(centre)) + future.W @ Q
    blurred_W, blurred_v = _solve(blur, future.W), _solve(blur, future.v)
    W = W + _transposed(F) @ blurred_W @ F
    return Future(
        (W + _transposed(W)) / 2, v + _transposed(F) @ (blurred_v - blurred_W @ g), centre
    )


def _meet(future: Future, bank: Bank, index: Any) -> tuple[Array, Array, Array, Array]:
    """For Gaussians N(z, P): z, P, I + P W, and the slope of the future's log at z."""
    z = _resampling.take_rows(bank.means, index)[:, :, None] - future.centre
    P = _resampling.take_rows(bank.covs, index)
    return z, P, np.eye(P.shape[1]) + P @ future.W, future.v - future.W @ z


def _log_links(bank: Bank, following: Bank, later: Array, future: Future, index: Any) -> Array:
    z, P, shrink, slope = _meet(future, bank, index)
    quadratic = (z * (future.v + slope) + slope * _solve(shrink, P @ slope)).sum(axis=(1, 2))
    logs = backward.transition_logs(bank.cloud, following.cloud, later, index)
    return logs + (quadratic - _log_determinant(shrink)) / 2


def smooth_banks(
    history: list[Bank], angles: list[int], out: Estimates, moves: int, rng: Generator
) -> None:
    """Replace the moments in `out` by those of the paths; the last step's are already right."""
    count, n = history[-1].means.shape
    centres = out.means[:, :n, None].copy()
    future = Future(np.zeros((count, n, n)), np.zeros((count, n, 1)), centres[-1])
    chosen = backward.last_of_paths(history[-1].cloud, rng)
    states = _resampling.take_rows(history[-1].cloud.particles, chosen)
    equal = np.full(count, 1 / count)
    for t in reversed(range(len(history) - 1)):
        bank, following = history[t], history.pop()
        try:
            future = _carry_back(future, following, chosen, centres[t])
            log_link = functools.partial(_log_links, bank, following, states, future)
            chosen = backward.step_back(bank.cloud, chosen, log_link, moves, rng)
        except Exception as error:
            name_step(error, f"smoothing back from step {t + 1}")
            raise
        z, P, shrink, slope = _meet(future, bank, chosen)
        covs = _solve(shrink, P)
        means = (future.centre + z + covs @ slope).reshape(count, n)
        states = _resampling.take_rows(bank.cloud.particles, chosen)
        covs = np.ascontiguousarray((covs + _transposed(covs)) / 2)
        points = unwrapped(states, equal, angles)
        mixture_moments(equal, means, covs, points, out.means, out.covs, t)
