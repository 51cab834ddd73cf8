"""The pieces that the NumPy twins of the covariance and square-root recursions share."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pybayes._core.types import Array, Part, System, Trace
from pybayes.wrappers._linalg import LOG_2PI, ON_SUPPORT, PIVOT, SUSPECT

# Once rounding is dropped, a variance is off by its square: under this share it is none at all.
_NO_VARIANCE = 1e-20
# A variance over this share of its terms is plainly more than rounding.
_RENEWED = 1e-6
# An offset is subtracted with one rounding, so it counts for less than the other numbers.
_OFFSET_SHARE = 1e-6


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
    whole = np.abs(d)
    for i in range(size):
        terms = size * whole[:, i] + (W[:, i, :i] ** 2 * whole[:, :i]).sum(1)
        d[:, i] *= d[:, i] > np.minimum(PIVOT * terms, SUSPECT * whole[:, i])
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
    c[(r == 0)[:, :, None] & (np.abs(c) <= SUSPECT * np.abs(np.tril(unmix, -1)) @ np.abs(C))] = 0
    return Outputs(unmix, c, r)


def has_exact_outputs(system: System) -> bool:
    """Tell whether any R is singular."""
    R = system.R.values
    return not (R.all() if R.shape[-1] == 1 else eliminate(R.reshape(-1, *R.shape[2:]))[1].all())


def is_renewed(system: System) -> bool:
    """Tell whether Q alone gives each exact output a variance that the others do not explain.

    Rounding in the state's covariance then never stands alone, and can stay.
    """
    Q, C, R = system.Q.values, system.C.values, system.R.values
    if Q.shape[1] > 1 or np.tril(R, -1).any() or R.shape[1] > 1:
        return False
    exact = variances(R) <= 0
    C = C * exact[..., None]
    covs = C @ Q @ C.swapaxes(2, 3)
    own = eliminate(covs.reshape(-1, *covs.shape[2:]))[1].reshape(covs.shape[:3])
    return bool((~exact | (own > _RENEWED * (C * C * variances(Q)[:, :, None]).sum(3))).all())


def drop_rounding(P: Array, terms: Array) -> Array:
    """Rebuild P (G, n, n) from those of its Cholesky factors that are more than rounding.

    Outputs without noise make P singular, and a later one would be scored against the rounding
    that is left. `terms` (G, n) is what each variance would be if nothing had cancelled.
    """
    groups, n = np.arange(len(P)), P.shape[-1]
    kept, rest = np.zeros(P.shape), P.copy()
    for _ in range(n):
        shares = np.where(terms > 0, variances(rest) / terms, 0)
        pivots, real = shares.argmax(1), shares.max(1) > PIVOT * n
        if not real.any():
            break
        factor = (
            rest[groups, pivots]
            * np.where(real, rest[groups, pivots, pivots], np.inf)[:, None] ** -0.5
        )
        square = factor[:, :, None] * factor[:, None]
        kept, rest = kept + square, rest - square
    left = variances(kept) >= _NO_VARIANCE * terms
    # If P came with older rounding, such as a tiny variance with covariances too large for it,
    # the factors are not its own. It then stays, as it does after overflow.
    allowed = SUSPECT * np.sqrt(terms)[:, :, None] * np.sqrt(terms)[:, None]
    sound: Any = ((np.abs(rest) <= allowed) & (allowed < np.inf)).all((1, 2), keepdims=True)
    return np.where(sound, kept * (left[:, :, None] & left[:, None]), P)


def contradictions(
    outputs: Outputs, i: int, y: Array, d: Any, m: Array, spread: Array, v: Array
) -> Array:
    """The innovations `v` of an output without variance: 0 where they are rounding, else inf."""
    size = np.abs(outputs.c[:, i, None]).sum(2, keepdims=True) * np.abs(m).max(2, keepdims=True)
    size += spread**0.5
    size[:, : y.shape[1]] += np.abs(y) @ np.abs(outputs.unmix[:, i, :, None])
    if d is not None:
        size[:, : y.shape[1]] += _OFFSET_SHARE * np.abs(d).sum(1)[:, None, None]
    return np.where(np.abs(v) > ON_SUPPORT * size, np.inf, 0)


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
