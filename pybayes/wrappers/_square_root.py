"""The Kalman recursions on square roots of the covariances; `_core/types.py` gives the shapes.

The state is x = m + z S with z standard normal. Each step rotates the rows of S, and so z, by
orthogonal matrices. The smoother undoes those rotations, so nothing is ever subtracted from a
covariance or inverted, and singular models need no special care.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pybayes._core.roots import triangle
from pybayes._core.types import Array, System, Trace
from pybayes.wrappers._kalman import DONE, IMPOSSIBLE, OVERFLOW, Stepper
from pybayes.wrappers._kalman_pieces import (
    Gain,
    Outputs,
    contradictions,
    decorrelate,
    has_exact_outputs,
    keep,
    one_step_system,
    part_at,
    score,
    symmetric,
)
from pybayes.wrappers._linalg import cholesky
from pybayes.wrappers._numpy import Tracked, all_finite

# An exact output with under this share of the variance that its terms have is already known.
_KNOWN = 1e-22
# Where outputs are exact, a state with under this share has no variance, but only rounding.
_PINNED = 1e-25


class _Link(NamedTuple):
    """How the z of the step before follows from this step's: shift + z E + N(0, rest' rest)."""

    shift: Array
    E: Array
    rest: Array


def _square(S: Array) -> Array:
    return symmetric(S.swapaxes(1, 2) @ S)


def _mean(A: Array, b: Any, m: Array, series: int) -> Array:
    m = m @ A.swapaxes(1, 2)
    if b is not None:
        m[:, :series] += b[:, None]
    return m


def _unpinned(S: Array, terms: Array) -> Array:
    """Clear the states whose variance is rounding beside its `terms` (G, 1, n)."""
    return S * ~((np.square(S).sum(1, keepdims=True) < _PINNED * terms) & (terms < np.inf))


def _predict(A: Array, Q_root: Array, S: Array, linked: bool, exact: bool) -> tuple[Array, Array]:
    """The root of A P A' + Q; if `linked`, with E in n more columns, and `rest` beside it."""
    groups, n = S.shape[:2]
    stack = np.zeros((groups, 2 * n, 2 * n if linked else n))
    stack[:, :n, :n], stack[:, n:, :n] = S @ A.swapaxes(1, 2), Q_root
    if exact:
        terms = np.square(S).sum(1, keepdims=True) @ np.square(A).swapaxes(1, 2)
        stack[:, :n, :n] = _unpinned(stack[:, :n, :n], terms)
    if linked:
        stack[:, :n, n:] = np.eye(n)
    rows = triangle(stack, n)
    return rows[:, :n], rows[:, n:, n:]


def _sums_from_below(x: Array) -> Array:
    """Entry a along axis 1 is the sum of the entries from a on; one more at the end is zero."""
    sums = np.zeros((len(x), x.shape[1] + 1, x.shape[2]))
    np.cumsum(x[:, ::-1], axis=1, out=sums[:, -2::-1])
    return sums


def _rotate(rows: Array, u: Array, r: Array) -> tuple[Array, Array, Array]:
    """Rotate the column u into sqrt(r), last row first, which keeps a triangle (Carlson).

    Returns the new rows, u' rows, and r + u' u.
    """
    f, sums = r + _sums_from_below(u * u), _sums_from_below(u * rows)
    after, before = np.sqrt(f[:, :-1]), np.sqrt(f[:, 1:])
    pivots = np.where(before > 0, sums[:, 1:] / before, 0)
    rotated = np.where(after > 0, before / after * rows - u / after * pivots, rows)
    return rotated, sums[:, :1], f[:, :1]


def _update(
    outputs: Outputs, y: Array, d: Any, m: Array, rows: Array
) -> tuple[Array, Array, list[Gain]]:
    """Condition on y (G, S, j). Columns beyond the n-th of `m` and `rows` are carried along."""
    series, n = y.shape[1], rows.shape[1]
    independent = y @ outputs.unmix.swapaxes(1, 2)
    gains = []
    for i in range(y.shape[2]):
        c, r = outputs.c[:, i, None], outputs.r[:, i, None, None]
        ct = c.swapaxes(1, 2)
        u, v = rows[:, :, :n] @ ct, -(m[:, :, :n] @ ct)
        v[:, :series] += independent[:, :, i, None]
        exact = not r.all()
        if exact:
            spreads = np.square(rows[:, :, :n]).sum(1, keepdims=True)
            scale = spreads @ (ct * ct)
            known = (r == 0) & (u.swapaxes(1, 2) @ u <= _KNOWN * scale) & (scale < np.inf)
            u = np.where(known, 0, u)
        rows, shared, f = _rotate(rows, u, r)
        precision = np.where(f == 0, 0, np.where(f < np.inf, 1 / f, np.nan))
        m = m + v * (shared * precision)
        if exact:
            terms = spreads + np.square(shared[:, :, :n] * precision) * scale
            rows[:, :, :n] = _unpinned(rows[:, :, :n], np.where(r == 0, terms, 0))
            v = np.where(known, contradictions(outputs, i, y, d, m[:, :, :n], scale, v), v)
        gains.append(Gain(c, shared * precision, precision, v))
    return m, rows, gains


def sweep(
    system: System,
    ys: Array,
    mean: Array,
    cov: Array,
    out: Trace,
    predict_first: bool,
    smooth: bool,
) -> None:
    """Fill `out` as `_kalman.sweep` does, working on square roots throughout.

    Only the prior and the results are covariances. So a sweep that starts from the `cov` of
    another loses what a covariance cannot hold: any direction whose variance is under about 1e-15
    of the variances that it mixes is taken as exact. `sweep_roots` chains without that loss.
    """
    sweep_roots(system, ys, mean, cholesky(symmetric(cov)), out, predict_first, smooth)


@np.errstate(all="ignore")  # overflow shows in the results, as it does in C
def sweep_roots(
    system: System,
    ys: Array,
    mean: Array,
    root: Array,
    out: Trace,
    predict_first: bool,
    smooth: bool,
) -> None:
    """As `sweep`, from an upper triangular `root` (G, n, n), which becomes that of `out.cov`."""
    series, steps = ys.shape[1:3]
    n = mean.shape[2]
    for field in (out.log_likelihood, out.log_norm, out.log_likelihoods, out.innovations):
        if field is not None:
            field.fill(0)
    constant = system.C.values.shape[1] == system.R.values.shape[1] == 1
    pattern, links = b"", []
    reported = 0 if out.observation_means is None else out.observation_means.shape[2]
    reported = reported if out.observation_covs is None else out.observation_covs.shape[1]
    Q_roots = system.Q._replace(values=cholesky(symmetric(system.Q.values)))
    m, rows, rest, exact = mean, root, root, has_exact_outputs(system)

    # With the transition last, one more turn of the loop makes the final prediction.
    lag = 0 if predict_first else 1
    for t in range(steps + lag):
        if t >= lag:
            A = system.A.at(t - lag)
            m = _mean(A, part_at(system.b, t - lag), m, series)
            rows, rest = _predict(A, Q_roots.at(t - lag), rows, smooth, exact)
            P: Any = None if out.predicted_covs is None else _square(rows[:, :, :n])
            keep(out.predicted_means, out.predicted_covs, t - lag, m, P)
        if t == steps:
            break
        C, d, R, y = system.C.at(t), part_at(system.d, t), system.R.at(t), ys[:, :, t]
        if t >= steps - reported:
            S = _square(rows[:, :, :n] @ C.swapaxes(1, 2)) + symmetric(R)
            keep(out.observation_means, out.observation_covs, t - steps, _mean(C, d, m, series), S)
        if rows.shape[2] > n:
            m = np.concatenate([m, np.zeros(m.shape)], axis=2)
        seen = y[:, 0] == y[:, 0]
        if seen.any():
            if not constant or seen.tobytes() != pattern:
                outputs, pattern = decorrelate(C, R, seen), seen.tobytes()
            y = np.where(seen[:, None], y if d is None else y - d[:, None], 0)
            m, rows, gains = _update(outputs, y, d, m, rows)
            score(gains, out, t)
        if smooth:
            links.append(_Link(m[:, :, n:], rows[:, :, n:], rest))
        m, rows = m[:, :, :n], rows[:, :, :n]
        keep(out.means, out.covs, t, m, rows if smooth or out.covs is None else _square(rows))

    root[:] = rows[:, :, :n]
    out.mean[:], out.cov[:] = m, _square(root)
    if smooth:
        _smooth(links, out.means, out.covs)


def _smooth(links: list[_Link], means: Array, covs: Array) -> None:
    """Turn filtered means and roots into smoothed means and covariances."""
    groups, columns, steps, n = means.shape
    z, Z = np.zeros((groups, columns, n)), np.eye(n)  # z's smoothed mean, and its root
    for t in reversed(range(steps)):
        means[:, :, t] += z @ covs[:, t]
        covs[:, t] = _square(Z @ covs[:, t])
        if t:
            shift, E, rest = links[t]
            z, Z = shift + z @ E, triangle(np.concatenate([Z @ E, rest], axis=1), n)


class RootStepper(Stepper):
    """A `Stepper` that starts from `root`, not the covariance, and replaces it at each step."""

    root: Array

    def set_model(self, A: Array, B: Any, C: Array, D: Any, Q: Array, R: Array) -> None:
        self._model = A, B, C, D, Q, R

    def step(
        self,
        predict: bool,
        y: Any,
        u: Array,
        mean: Tracked,
        cov: Tracked,
        y_mean: Tracked,
        y_cov: Tracked,
        observed: Tracked,
    ) -> int:
        A, B, C, D, Q, R = self._model
        j, n = C.shape
        if not predict:
            A, B, Q = self._identity, None, self._no_noise
        y = self._nothing if y is None else y
        out = Trace(*[np.empty(shape) for shape in ((1, 1, n), (1, n, n), (1, 1), (1,))])
        expected, S = np.empty((1, 1, 1, j)), np.empty((1, 1, j, j))
        out = out._replace(observation_means=expected, observation_covs=S)
        system, root = one_step_system(A, B, C, D, Q, R, u), self.root[None].copy()
        sweep_roots(system, y[None, None, None], mean.snapshot[None, None], root, out, True, False)
        if not (all_finite(out.mean) and all_finite(out.cov) and all_finite(S)):
            return OVERFLOW
        nis = 2 * (out.log_norm[0] - out.log_likelihood[0, 0])
        if out.log_likelihood[0, 0] == -np.inf or nis > self.nis_limit:
            return IMPOSSIBLE
        mean.overwrite(out.mean[0, 0])
        cov.overwrite(out.cov[0])
        y_mean.overwrite(expected[0, 0, 0])
        y_cov.overwrite(S[0, 0])
        observed.overwrite(y)
        self.root, self._log_likelihood = root[0], float(out.log_likelihood[0, 0])
        return DONE
