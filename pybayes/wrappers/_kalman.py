"""The Kalman recursions, vectorised over groups and columns; `_core/types.py` gives the shapes.

Outputs are made independent and then taken in one at a time. That needs no matrix inverse, so
missing coordinates, R = 0 and priors far wider than the noise all take the same path.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pybayes._core.types import Array, System, Trace
from pybayes.wrappers._kalman_pieces import (
    Gain,
    Outputs,
    contradictions,
    decorrelate,
    drop_rounding,
    eliminate,
    has_exact_outputs,
    is_renewed,
    keep,
    one_step_system,
    part_at,
    score,
    symmetric,
    transform,
    variances,
)
from pybayes.wrappers._linalg import LOG_2PI, PIVOT, SUSPECT
from pybayes.wrappers._numpy import Tracked, all_finite

# What `Stepper.step` returns.
DONE, IMPOSSIBLE, OVERFLOW = 0, 1, 2

_EPS = np.finfo(np.float64).eps
# An update that shrinks no variance by more than this loses under three digits in its plain form.
_MILD = 1e3
# A smoothed variance whose rounding error may exceed this share of it gets a second opinion.
_DOUBT = 1e-11


def _update(
    outputs: Outputs, y: Array, d: Any, m: Array, P: Array, clean: bool
) -> tuple[Array, Array, list[Gain]]:
    """Condition on y (G, S, j), less its offset `d` and zero where missing."""
    series, n = y.shape[1], P.shape[-1]
    independent = y @ outputs.unmix.swapaxes(1, 2)
    gains = []
    for i in range(y.shape[2]):
        c, r = outputs.c[:, i, None], outputs.r[:, i, None, None]
        ct = c.swapaxes(1, 2)
        u = c @ P
        signal = u @ ct
        # If rounding has left a variance well below zero, the plain formula is what mends it.
        f = np.where(signal < -2 * r, signal, np.maximum(signal, 0)) + r
        v = -(m @ ct)
        v[:, :series] += independent[:, :, i, None]
        exact = clean or not r.all()
        if exact:
            before = np.abs(variances(P))
            scale = (c * c) @ before[:, :, None]
            known = (r == 0) & (f <= PIVOT * n * scale)
            f = np.where(known, np.inf, f)
        k = u / f
        m = m + v * k
        # Joseph's form, (I - k'c) P (I - k'c)' + k' r k, one factor at a time.
        half = P - u.swapaxes(1, 2) * k
        P = symmetric(half - k.swapaxes(1, 2) * (c @ half - r * k))
        if exact:
            # What an exact output pins down has no variance left, rather than rounding noise.
            # Older rounding, even if negative, must stay: clearing it would undo P c' = 0.
            left = ~(np.abs(variances(P)) < np.where(r == 0, PIVOT * n * k * u, 0)[:, 0])
            P = P * (left[:, :, None] & left[:, None, :])
            v = np.where(known, contradictions(outputs, i, y, d, m, scale, v), v)
        if clean:
            terms = before + (k * scale * k)[:, 0]
            # A noisy output leaves the variance k r k', however precise it is.
            most = np.where(r[:, 0] > 0, np.abs(variances(P)) / SUSPECT, np.inf)
            P = drop_rounding(P, np.minimum(terms, most))
        gains.append(Gain(c, k, 1 / np.abs(f), v))
    return m, P, gains


@np.errstate(all="ignore")  # overflow shows in the results, as it does in C
def sweep(
    system: System,
    ys: Array,
    mean: Array,
    cov: Array,
    out: Trace,
    predict_first: bool,
    smooth: bool,
) -> None:
    """Fill `out` by filtering or smoothing `ys`; `sweeps.sweep` describes the arguments."""
    series, steps = ys.shape[1:3]
    for field in (out.log_likelihood, out.log_norm, out.log_likelihoods, out.innovations):
        if field is not None:
            field.fill(0)
    constant = system.C.values.shape[1] == system.R.values.shape[1] == 1
    pattern, history = b"", []
    reported = 0 if out.observation_means is None else out.observation_means.shape[2]
    reported = reported if out.observation_covs is None else out.observation_covs.shape[1]
    m, P = mean, symmetric(cov)
    exact = has_exact_outputs(system)
    clean = exact and not is_renewed(system)

    def predict(t: int) -> tuple[Array, Array]:
        A, Q = system.A.at(t), system.Q.at(t)
        means, covs = transform(A, part_at(system.b, t), Q, m, P, series)
        if clean:
            covs = drop_rounding(
                covs, (A * A * np.abs(variances(P))[:, None]).sum(2) + variances(Q)
            )
        keep(out.predicted_means, out.predicted_covs, t, means, covs)
        return means, covs

    for t in range(steps):
        if predict_first:
            m, P = predict(t)
        C, d, R, y = system.C.at(t), part_at(system.d, t), system.R.at(t), ys[:, :, t]
        if t >= steps - reported:
            moments = transform(C, d, R, m, P, series)
            keep(out.observation_means, out.observation_covs, t - steps, *moments)
        seen = y[:, 0] == y[:, 0]
        gains: list[Gain] = []
        if seen.any():
            if not constant or seen.tobytes() != pattern:
                outputs, pattern = decorrelate(C, R, seen), seen.tobytes()
            y = np.where(seen[:, None], y if d is None else y - d[:, None], 0)
            m, P, gains = _update(outputs, y, d, m, P, clean or (exact and t + predict_first == 0))
            score(gains, out, t)
        keep(out.means, out.covs, t, m, P)
        if smooth:
            history.append(gains)
        if not predict_first:
            m, P = predict(t)

    out.mean[:], out.cov[:] = m, P
    if smooth:
        _smooth(system, history, out.means, out.covs, series, predict_first)
    for covs in (out.cov, out.covs, out.predicted_covs, out.observation_covs):
        if covs is not None:
            np.maximum(variances(covs), 0, out=variances(covs))


def _rts_step(
    system: System, means: Array, covs: Array, t: int, series: int, predict_first: bool
) -> tuple[Array, Array]:
    """Rauch-Tung-Striebel: the smoothed moments at t, from filtered there and smoothed at t + 1."""
    onward = t + predict_first
    A, Q, m, P = system.A.at(onward), system.Q.at(onward), means[:, :, t], covs[:, t]
    predicted_mean, predicted_cov = transform(A, part_at(system.b, onward), Q, m, P, series)
    W, d = eliminate(predicted_cov)
    Gt = W.swapaxes(1, 2) @ (W @ (A @ P) / np.where(d > 0, d, np.inf)[:, :, None])
    Jt = np.eye(P.shape[-1]) - A.swapaxes(1, 2) @ Gt
    V = Jt.swapaxes(1, 2) @ P @ Jt + Gt.swapaxes(1, 2) @ (Q + covs[:, t + 1]) @ Gt
    return m + (means[:, :, t + 1] - predicted_mean) @ Gt, symmetric(V)


def _smooth(
    system: System,
    history: list[list[Gain]],
    means: Array,
    covs: Array,
    series: int,
    predict_first: bool,
) -> None:
    """Turn filtered moments into smoothed ones: m + P r and P - P N P (Bryson and Frazier).

    That inverts nothing, so singular models are safe, but it cancels where P is far wider than the
    result. There the Rauch-Tung-Striebel step, which fails on other models, is taken if it agrees
    to within the rounding error of the first.
    """
    groups, columns, steps, n = means.shape
    r, N = np.zeros((groups, columns, n)), np.zeros((groups, n, n))
    largest_N, surprise = np.zeros((groups, n)), np.ones((groups, columns, 1))
    for t in reversed(range(steps)):
        if t < steps - 1:
            A, P = system.A.at(t + predict_first), covs[:, t]
            r, N = r @ A, symmetric(A.swapaxes(1, 2) @ N @ A)
            largest_N = np.maximum(largest_N, variances(N))
            m, V = means[:, :, t] + r @ P, symmetric(P - P @ N @ P)
            error = _EPS * (largest_N[:, None] @ (P * P))[:, 0]
            doubted: Any = (error > _DOUBT * variances(V)).any(1)
            if doubted.any():
                m2, V2 = _rts_step(system, means, covs, t, series, predict_first)
                # Where P magnifies rounding in N, it has magnified that in the gains before.
                width = variances(P)
                growth = 1 + np.where(width > 0, error / (_EPS * width), 0).max(1, keepdims=True)
                share = _EPS * growth * growth
                allowed = 64 * share * width
                agree = doubted & (np.abs(variances(V2 - V)) <= allowed).all(1)
                V = np.where(agree[:, None, None], V2, V)
                allowed = 64 * (
                    share[:, None] * np.sqrt(width[:, None] * surprise) + _EPS * np.abs(m)
                )
                agree = agree[:, None] & (np.abs(m2 - m) <= allowed).all(2)
                m = np.where(agree[:, :, None], m2, m)
            means[:, :, t], covs[:, t] = m, V
        for c, k, precision, v in reversed(history[t]):
            v = np.where(precision == 0, 0, v)
            surprise = np.maximum(surprise, v * v * precision)
            r = r + (v * precision - r @ k.swapaxes(1, 2)) * c
            largest_N = np.maximum(largest_N, variances(N))
            w = k @ N
            z = w - 0.5 * (w @ k.swapaxes(1, 2) + precision) * c
            N = N - c.swapaxes(1, 2) * z - z.swapaxes(1, 2) * c


@np.errstate(all="ignore")
def smooth_filtered(system: System, means: Array, covs: Array, predict_first: bool) -> None:
    """Smooth filtered `means` (G, S, T, n) and `covs` (G, T, n, n) in place, without the data.

    Only A, b and Q are read. This is Rauch-Tung-Striebel alone, which amplifies rounding where
    the predicted covariance is nearly singular; `sweep` does not.
    """
    for t in reversed(range(covs.shape[1] - 1)):
        keep(means, covs, t, *_rts_step(system, means, covs, t, means.shape[1], predict_first))
    np.maximum(variances(covs), 0, out=variances(covs))


def _single_step(system: System, y: Array, means: Array, covs: Array) -> Trace:
    count = len(means)
    shapes = means[:, None].shape, covs.shape, (count, 1), (count,)
    out = Trace(*[np.empty(shape) for shape in shapes])
    sweep(system, np.broadcast_to(y, (count, 1, 1, len(y))), means[:, None], covs, out, True, False)
    return out


def step_bank(
    A: Array,
    B: Any,
    C: Array,
    D: Any,
    Q: Array,
    R: Array,
    y: Array,
    u: Any,
    means: Array,
    covs: Array,
) -> tuple[Array, Array, Array]:
    """Predict and update N filters with one observation `y` and one control `u`.

    Each matrix is shared, (rows, columns), or stacked, (N, rows, columns); B and D may be None.
    Returns new means (N, n), covariances (N, n, n) and log-likelihoods (N,).
    """
    out = _single_step(one_step_system(A, B, C, D, Q, R, u), y, means, covs)
    return out.mean[:, 0], out.cov, out.log_likelihood[:, 0]


class Stepper:
    """One filter's steps, with n states and j outputs.

    It recognises a matrix that it has seen by identity, so each must stay unchanged once passed.
    An observation whose normalised innovation squared is above `nis_limit` is IMPOSSIBLE.
    """

    def __init__(self, n: int, j: int) -> None:
        self.j, self.nis_limit = j, math.inf
        self._identity, self._no_noise = np.eye(n), np.zeros((n, n))
        self._nothing = np.full(j, np.nan)
        positions = np.arange(n * n).reshape(n, n)
        self._lower = np.maximum(positions, positions.T)  # taking these mirrors the lower triangle
        self._model: tuple[Any, ...] = (None,) * 6
        self._R: Array | None = None
        self._R_inverse: Array | None = None
        self._log_likelihood = 0.0
        self._innovation: tuple[Array, Array] | None = None

    def set_model(self, A: Array, B: Any, C: Array, D: Any, Q: Array, R: Array) -> None:
        """Use these matrices from now on; B and D may be None."""
        self._model = A, B, C, D, Q, R
        if R is not self._R:
            _, inverse, singular = lapack.dposv(R, np.eye(len(R)))
            singular = singular or not SUSPECT * R.diagonal().dot(inverse.diagonal()) < 1
            self._R, self._R_inverse = R, None if singular else inverse.ravel()

    def load_unedited(
        self, A: Tracked, C: Tracked, Q: Tracked, R: Tracked, mean: Tracked, cov: Tracked
    ) -> bool:
        """For a model without B and D: `set_model` and True, if plainly nothing is edited."""
        if any(map(Tracked.edited, (A, C, Q, R, mean, cov))):
            return False
        self.set_model(A.snapshot, None, C.snapshot, None, Q.snapshot, R.snapshot)
        return True

    @np.errstate(all="ignore")
    def step(
        self,
        predict: bool,
        y: Any,
        u: Any,
        mean: Tracked,
        cov: Tracked,
        y_mean: Tracked,
        y_cov: Tracked,
        observed: Tracked,
    ) -> int:
        """Predict if asked, then update with `y` unless it is None.

        The state is read from the snapshots of `mean` and `cov`. If the result is DONE they are
        overwritten, `y_mean` and `y_cov` get the moments that were predicted for `y`, and
        `observed` gets `y`.
        """
        A, B, C, D, Q, R = self._model
        m, P = mean.snapshot, cov.snapshot
        if predict:
            m, P = A.dot(m) if B is None else A.dot(m) + B.dot(u), A.dot(P).dot(A.T) + Q
        U = C.dot(P)
        expected, S = C.dot(m) if D is None else C.dot(m) + D.dot(u), U.dot(C.T) + R
        y = self._nothing if y is None else y.copy()
        v = y - expected
        innovation, log_likelihood, nis = None, 0.0, 0.0
        weights = self._R_inverse
        is_complete = math.hypot(*v.tolist()) < 1e100
        if is_complete and weights is not None and 0 < weights.dot(S.ravel()) <= _MILD:
            # The usual case in the fewest NumPy calls, since each costs more than its arithmetic.
            root, Kt, _ = lapack.dposv(S, U)
            innovation = v, root
            if self.nis_limit < math.inf:
                nis = v.dot(lapack.dpotrs(root, v)[0])
            m, P = m + v.dot(Kt), (P - U.T.dot(Kt)).take(self._lower)
        elif weights is not None and all(map(math.isnan, y.tolist())):
            m, P = m.copy(), P.take(self._lower)
            if min(P.diagonal().tolist()) < 0:
                np.maximum(variances(P), 0, out=variances(P))
        else:
            if not predict:
                A, B, Q = self._identity, None, self._no_noise
            system = one_step_system(A, B, C, D, Q, R, u)
            out = _single_step(system, y, mean.snapshot[None], cov.snapshot[None])
            m, P, log_likelihood = out.mean[0, 0], out.cov[0], float(out.log_likelihood[0, 0])
            nis = 2 * (out.log_norm[0] - log_likelihood)
        # In the usual case an overflow anywhere would have shown in v or S.
        if innovation is None and not (all_finite(m) and all_finite(P) and all_finite(S)):
            return OVERFLOW
        if log_likelihood == -math.inf or nis > self.nis_limit:
            return IMPOSSIBLE
        mean.track(None, m)
        cov.track(None, P)
        y_mean.track(None, expected)
        y_cov.track(None, S)
        observed.track(None, y)
        self._innovation, self._log_likelihood = innovation, log_likelihood
        return DONE

    def log_likelihood(self) -> float:
        """Return the log density of the latest step's observation."""
        if self._innovation is None:
            return self._log_likelihood
        v, root = self._innovation
        square = v.dot(lapack.dpotrs(root, v)[0])
        return float(-0.5 * (len(v) * LOG_2PI + square) - np.log(root.diagonal()).sum())
