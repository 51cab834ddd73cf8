"""The pieces that the NumPy twins of the covariance and square-root recursions share."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pybayes._core.types import Array, Part, System, Trace
from pybayes.wrappers._linalg import LOG_2PI, PIVOT


class Outputs(NamedTuple):
    """An observation model with independent noises: unmix @ y = c @ x + N(0, diag(r))."""

    unmix: Array
    c: Array
    r: Array


class Gain(NamedTuple):
    """What taking in one output did; each field has an axis of groups and two more."""

    c: Array  # its row of the observation matrix
    k: Array  # the gain, as a row
    precision: Array  # 1 / variance of the innovation; 0 if missing or without variance
    v: Array  # the innovation of each column; inf if it is impossible


def symmetric(P: Array) -> Array:
    return 0.5 * (P + P.swapaxes(-1, -2))


def variances(P: Array) -> Array:
    return np.einsum("...ii->...i", P)  # a writable view


def eliminate(cov: Array) -> tuple[Array, Array]:
    """Return unit lower triangular W and d >= 0 with W cov W' = diag(d)."""
    size = cov.shape[-1]
    W = np.zeros(cov.shape) + np.eye(size)
    rest = symmetric(cov)
    d = variances(rest)
    floor = PIVOT * size * np.abs(d)
    for i in range(size):
        d[:, i] *= d[:, i] > floor[:, i]
        pivot = np.where(d[:, i] > 0, d[:, i], np.inf)
        factors = rest[:, i + 1 :, i, None] / pivot[:, None, None]
        W[:, i + 1 :] -= factors * W[:, None, i]
        rest[:, i + 1 :] -= factors * rest[:, None, i]
    return W, d


def decorrelate(C: Array, R: Array, seen: Any) -> Outputs:
    """A missing output becomes a row of zeros with no variance, which changes nothing."""
    unmix, r = eliminate(R * (seen[:, :, None] & seen[:, None, :]))
    unmix *= seen[:, :, None]
    c = unmix @ C
    # An output that repeats others, noise and all, must not leave a row of rounding errors.
    c[(r == 0)[:, :, None] & (np.abs(c) <= PIVOT * R.shape[-1] * np.abs(C))] = 0
    return Outputs(unmix, c, r)


def transform(A: Array, b: Any, Q: Array, m: Array, P: Array, series: int) -> tuple[Array, Array]:
    """The moments of A x + b + N(0, Q); free columns get no offset."""
    At = A.swapaxes(1, 2)
    m = m @ At
    if b is not None:
        m[:, :series] += b[:, None]
    return m, symmetric(A @ P @ At + Q)


def part_at(part: Part | None, t: int) -> Any:
    return None if part is None else part.at(t)


def keep(means: Any, covs: Any, t: int, m: Array, P: Array) -> None:
    if means is not None:
        means[:, :, t] = m
    if covs is not None:
        covs[:, t] = P


def score(gains: list[Gain], out: Trace, t: int) -> None:
    """Add a step's likelihood to the results."""
    log_norm: Any = 0.0
    squares: Any = 0.0
    for i, (_, _, precision, v) in enumerate(gains):
        if precision.all():
            whitened = v * precision**0.5
            squares = squares + whitened * whitened
            log_norm = log_norm + 0.5 * (np.log(precision) - LOG_2PI)
        else:
            whitened = np.where(precision == 0, 0, v * precision**0.5)
            squares = squares + np.where(np.isinf(v), np.inf, whitened * whitened)
            log_norm = log_norm + np.where(precision == 0, 0, 0.5 * (np.log(precision) - LOG_2PI))
        if out.innovations is not None:
            out.innovations[:, :, t, i] = whitened[:, :, 0]
    step = (log_norm - 0.5 * squares)[:, : out.log_likelihood.shape[1], 0]
    out.log_likelihood[:] += step
    out.log_norm[:] += log_norm[:, 0, 0]
    if out.log_likelihoods is not None:
        out.log_likelihoods[:, :, t] = step


def one_step_system(A: Array, B: Any, C: Array, D: Any, Q: Array, R: Array, u: Any) -> System:
    matrices = [Part(M.reshape(-1, 1, *M.shape[-2:])) for M in (A, Q, C, R)]
    offsets = [None if M is None else Part((M @ u).reshape(-1, 1, M.shape[-2])) for M in (B, D)]
    return System._make(matrices + offsets)
