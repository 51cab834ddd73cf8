"""Outliers and level shifts, from the smoothed disturbances (de Jong and Penzer, 1998).

With V the covariance of the series, the smoother's backward pass gives u = inverse(V) y. The
t statistic of a pulse at step t is u[t] over its standard deviation, and that of a step from t on
is the same for the sum of u[t:]. So one pass tests both at every step, in any model. The strongest
are taken out as regressors, lest they hide others or echo as more, until none is left.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import pybayes.statespace.systems as systems
from pybayes._core.types import Array, System
from pybayes.statespace.filtering import ForwardFilter
from pybayes.statespace.systems import Start

OUTLIER, LEVEL_SHIFT = "outlier", "level shift"
_MOST = 200  # each costs a few numbers for every step
_BLOCK = 1 << 20  # how many entries of covariances to hold at once


class Anomaly(NamedTuple):
    """A value, or a lasting jump, that the model's noise does not explain."""

    label: Any
    """The pandas label of the step, or else its number."""
    step: int
    """Counted from the start of the data. For a shift, the first observed step at the new level."""
    kind: str
    """Either "outlier" or "level shift"."""
    size: float
    """By how much the series is higher for it; under a transform, in the transformed units."""
    z_score: float
    """The size over its standard error."""


def default_threshold(count: int) -> float:
    """The z-score that each kind of test passes by chance in one series of ten; at least 3."""
    from scipy.special import ndtri

    return max(-float(ndtri(0.05 / count)), 3.0)


class Disturbances:
    """The filter's gains on a series, with which any column is whitened or smoothed.

    Attributes
    ----------
    whitened : ndarray, (1 + k, T)
        The innovations of the series, and their response to each diffuse state.
    precisions : ndarray, (T,)
        One over each innovation's variance; 0 at a gap.
    """

    def __init__(self, system: System, start: Start, y: Array) -> None:
        length, n = len(y), start.mean.shape[-1]
        state = ForwardFilter(system, y.reshape(1, 1, -1, 1), start, None, None)
        self.system = system._replace(b=None, d=None)
        self.start, self.gaps = Start(np.zeros((1, n)), state.cov.copy()), 0 * y
        self.C = np.broadcast_to(systems.every_step(system.C, 2)[0, :, 0], (length, n))
        self.whitened = np.empty((1 + state.free, length))
        self.precisions, self.gains = np.zeros(length), np.empty((length, n))
        while state.step < length:
            steps = slice(state.step, min(state.step + max(_BLOCK // n**2, 1), length))
            first, keep = state.cov.copy(), ("innovations", "predicted_covs", "observation_covs")
            trace = state.sweep(steps.stop - steps.start, keep)
            variances = trace.observation_covs.ravel()
            used = (y[steps] == y[steps]) & (variances > 0)
            np.divide(1, variances, out=self.precisions[steps], where=used)
            covs = np.concatenate([first, trace.predicted_covs[0, :-1]])
            covariances = (covs @ self.C[steps, :, None])[..., 0]
            self.gains[steps] = covariances * self.precisions[steps, None]
            self.whitened[:, steps] = trace.innovations[0, :, :, 0]

    def whiten(self, columns: Array) -> Array:
        """The innovations (m, T) of regressors (m, T)."""
        ys = (columns + self.gaps)[None, :, :, None]
        state = ForwardFilter(self.system, ys, self.start, None, None)
        return state.sweep(state.steps, ("innovations",)).innovations[0, :, :, 0]

    def smooth(self, whitened: Array) -> Array:
        """inverse(V) times the columns whose innovations are `whitened` (m, T)."""
        u = (whitened * np.sqrt(self.precisions)).T.copy()
        r = np.zeros((self.C.shape[1], len(whitened)))
        for t in range(len(u) - 1, -1, -1):
            r = self.system.A.at(t)[0].T @ r
            u[t] -= self.gains[t] @ r
            r += self.C[t, :, None] * u[t]
        return u.T

    def variances(self) -> Array:
        """(2, T): those of u[t], and of the sum of u[t:]."""
        length, n = self.C.shape
        result = np.empty((2, length))
        # The variance of r, and its covariance with the sum of the later u.
        N, g, total = np.zeros((n, n)), np.zeros(n), 0.0
        for t in range(length - 1, -1, -1):
            A, C, gain = self.system.A.at(t)[0], self.C[t], self.gains[t]
            N, g = A.T @ N @ A, g @ A
            cross = N @ gain
            own, later = self.precisions[t] + gain @ cross, -(gain @ g)
            total += own + 2 * later
            result[:, t] = own, total
            g += C * (own + later) - cross
            half = C[:, None] * (0.5 * own * C - cross)
            N += half + half.T
        return result


def _tested(u: Array) -> Array:
    """(2, ..., T): u[t], and the sum of u[t:]."""
    return np.stack([u, np.cumsum(u[..., ::-1], axis=-1)[..., ::-1]])


def _orthonormalising(rows: Array) -> Array:
    """The matrix that turns `rows` into an orthonormal basis of their span."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    left, values, _ = np.linalg.svd(rows / lengths[:, None], full_matrices=False)
    kept = values > 1e-9
    return (left[:, kept] / values[kept]).T / lengths


def _strongest(scores: Array, threshold: float, apart: int) -> list[tuple[int, int]]:
    """The best (kind, step), and outliers nearly as strong that are too far to be its echoes."""
    kind, step = np.unravel_index(scores.argmax(), scores.shape)
    if not scores[kind, step] > threshold:
        return []
    chosen = [(int(kind), int(step))]
    strong = np.flatnonzero(scores[0] > np.maximum(scores[1], max(threshold, 0.5 * scores.max())))
    for step in strong[np.argsort(-scores[0, strong])][: 10 * _MOST]:
        if all([abs(step - other) > apart for _, other in chosen]):
            chosen.append((0, int(step)))
    return chosen


def find(system: System, start: Start, y: Array, threshold: float) -> list[Anomaly]:
    """The anomalies of a series under a model with one group, in order of time.

    The common scale of the noises is estimated anew from what the anomalies leave.
    """
    passes, time = Disturbances(system, start, y), np.arange(len(y))
    # An estimated offset is as unsure as a diffuse state.
    whitened = np.vstack([passes.whitened, passes.whiten(np.ones((1, len(y))))])
    smoothed, variances, known = passes.smooth(whitened), passes.variances(), len(whitened)
    count, seen = int(np.count_nonzero(passes.precisions)), y[y == y]
    rounding = (1e-13 * np.abs(seen).max() + 1e-9 * np.ptp(seen)) ** 2 * passes.precisions.max()
    found: list[tuple[int, int]] = []
    while True:
        turn = _orthonormalising(whitened[1:])
        basis, responses = turn @ whitened[1:], turn @ smoothed[1:]
        explained, freedom = basis @ whitened[0], count - len(basis)
        room = min(_MOST, freedom // 3) - len(found)
        if room <= 0:
            break
        left = variances - np.square(_tested(responses)).sum(1)
        testable = (passes.precisions > 0) & (left > 1e-8 * np.maximum(variances, variances[0]))
        sums = _tested(smoothed[0] - explained @ responses)
        squares = sums**2 / np.where(testable, left, np.inf)
        rest = np.square(whitened[0] - explained @ basis).sum() - squares
        scores = np.sqrt(squares / np.maximum(rest / (freedom - 1), rounding or 1.0))
        # At either end a shift is the same as an outlier, which is the milder claim.
        scores[1, squares[1] <= (1 + 1e-6) * squares[0].max()] = 0
        if not (new := _strongest(scores, threshold, 50 + 2 * passes.C.shape[1])[:room]):
            break
        more = passes.whiten(np.array([time >= t if kind else time == t for kind, t in new]))
        whitened, smoothed = np.vstack([whitened, more]), np.vstack([smoothed, passes.smooth(more)])
        found += new

    basis = _orthonormalising(whitened[1:known]) @ whitened[1:known]
    rows = np.vstack([whitened[:1], whitened[known:]])
    return _confirmed(found, rows - rows @ basis.T @ basis, count - len(basis), rounding, threshold)


def _confirmed(
    found: list[tuple[int, int]], rows: Array, count: int, rounding: float, threshold: float
) -> list[Anomaly]:
    """Regress the first row on the others, dropping the weakest until all are significant."""
    while found:
        turn = _orthonormalising(rows[1:])
        sizes = turn @ rows[1:] @ rows[0] @ turn
        variance = np.square(rows[0] - sizes @ rows[1:]).sum() / (count - len(found))
        scores = sizes / np.sqrt(np.square(turn).sum(0) * max(variance, rounding))
        weakest = int(np.abs(scores).argmin())
        if abs(scores[weakest]) > threshold:
            each = zip(found, sizes.tolist(), scores.tolist(), strict=True)
            kinds = OUTLIER, LEVEL_SHIFT
            return sorted([Anomaly(t, t, kinds[kind], size, z) for (kind, t), size, z in each])
        found, rows = found[:weakest] + found[weakest + 1 :], np.delete(rows, 1 + weakest, 0)
    return []


def without(y: Array, anomalies: list[Anomaly]) -> Array:
    """The series with gaps for its outliers, and its shifts undone."""
    y = y.copy()
    for anomaly in anomalies:
        if anomaly.kind == OUTLIER:
            y[anomaly.step] = np.nan
        else:
            y[anomaly.step :] -= anomaly.size
    return y
