"""Steps of the extended and the unscented filter: fit a line to f or h, then take a Kalman step.

The Kalman step is on the error about the mean, so angles enter it only as short differences.

Half a model is a tuple (function, Jacobian, noise, angles). Each of its first three terms is a
matrix, a stack with one for each step to be taken, or a call: (`Callback`, its `Native` or None,
whether it gets the condition). The Jacobian may be None.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

import pybayes.wrappers._kalman as _kalman
from pybayes._core.threads import check_abandoned
from pybayes._core.types import Array
from pybayes.wrappers._kalman import DONE, IMPOSSIBLE, OVERFLOW
from pybayes.wrappers._linalg import ON_SUPPORT, cholesky, squared_distance
from pybayes.wrappers._nonlinear import merge, mixing_weights, reweigh, wrapped, wrapped_sum
from pybayes.wrappers._numpy import Tracked

Half = tuple[Any, Any, Any, Any]
# From points to values. If told that it is only probing, it gives None rather than fail.
Evaluate = Callable[[Array, bool], Any]

_EPS, _SINGLE = 2.0**-52, 2.0**-23
# A difference under this share of a function's values is their rounding. Kept, it would pass for
# information in an output that has no noise.
_ROUNDING = 4 * _EPS
# A first finite difference spans at most this share of a deviation, and at least this of the mean.
_LONGEST, _SHORTEST = 1e-2, 1e-10
# One that has to be widened spans at most this many deviations.
_WIDEST = 4.0


class _Differences(NamedTuple):
    """A function's values at a mean and at n pairs of opposite points, for m outputs."""

    centre: Array
    rises: Array
    """Half the difference within each pair, (n, m)."""
    bends: Array
    """Each pair's average less the centre, (n, m)."""
    rise: Array
    """The largest of each output's rises in size, (m,); `bend` and `largest` are alike."""
    bend: Array
    largest: Array
    precision: Array
    """The relative spacing of each output's values, read from their trailing zero bits."""


def _differences(g: Evaluate, mean: Array, offsets: Array, angles: Any, probing: bool) -> Any:
    values = g(np.concatenate([mean[None], mean + offsets, mean - offsets]), probing)
    if values is None:
        return None
    n, largest = len(mean), np.abs(values).max(0)
    with np.errstate(all="ignore"):  # overflow shows in the results, as it does in C
        away = wrapped(values[1:] - values[0], angles)
        halves = 0.5 * np.array([away[:n] - away[n:], away[:n] + away[n:]])
    halves[np.abs(halves) <= _ROUNDING * largest] = 0
    bits = np.bitwise_or.reduce(values.view(np.int64)) | 1 << 52
    rise, bend = np.abs(halves).max(1)
    precision = (bits & -bits) * _EPS
    return _Differences(values[0].copy(), halves[0], halves[1], rise, bend, largest, precision)


def _first_steps(mean: Array, cov: Array) -> tuple[Array, float]:
    """Return the steps for central differences, and their share of a standard deviation.

    A filter takes its functions to be nearly linear over a deviation. The share balances truncation
    against the rounding of the coordinate that lies the most deviations from zero.
    """
    size, deviation = np.abs(mean), np.sqrt(np.maximum(cov.diagonal(), 0))
    moves = deviation > 0
    coarsest = (size[moves] / deviation[moves]).max(initial=1)
    share = min(np.cbrt(_EPS * coarsest), _LONGEST)
    # A very wide prior says nothing about the function, so its step follows the mean instead.
    limit = np.maximum(share * np.maximum(size, 1), _SHORTEST * size.max())
    steps = np.maximum(np.minimum(share * deviation, limit), _SHORTEST * size) * moves
    return (size + steps) - size, share


def _rounding_error(found: _Differences) -> Array:
    """The share of each output's slopes that may be rounding, up to 1."""
    noise = found.precision * found.largest
    return np.divide(noise, found.rise, out=np.ones(len(noise)), where=noise < found.rise)


def _tangent(g: Evaluate, mean: Array, cov: Array, angles: Any) -> tuple[Array, Array]:
    """Return g's value and Jacobian, by differences wide enough for its precision."""
    steps, share = _first_steps(mean, cov)
    found = _differences(g, mean, np.diag(steps), angles, False)
    value, moves = found.centre, steps > 0
    with np.errstate(all="ignore"):
        slopes = found.rises.T / np.where(moves, steps, 1)
    # Results in single precision, or too flat or jagged to be smooth, may hide a rounded argument.
    suspect = (found.precision >= _SINGLE) | (found.bend >= 100 * share * found.rise)
    error = np.where(suspect, 1, _rounding_error(found))
    pending, least = (error > 1e-6) & moves.any(), 256 * _SINGLE * suspect.any() * np.abs(mean)
    for attempt in range(3):
        blur = share * error[pending].max(initial=0)
        wider = min(max(np.cbrt(blur), 300 * blur), _WIDEST)
        if wider < 2 * share:
            break
        steps, share = np.maximum(steps * (wider / share), least) * moves, wider
        found = _differences(g, mean, np.diag(steps), angles, True)
        if found is None:
            break
        error = _rounding_error(found)
        resolved = found.precision * found.largest < 0.1 * np.maximum(found.rise, found.bend)
        # A kink within the wider step, as where a sensor saturates, is no slope at the mean.
        straight = found.bend <= 0.25 * found.rise
        taken = pending & resolved & (straight | (found.precision >= _SINGLE) & (attempt == 0))
        slopes[taken] = found.rises.T[taken] / np.where(moves, steps, 1)
        pending &= np.where(resolved, taken & (error > 1e-2), found.largest > 0)
    return value, np.ascontiguousarray(slopes)


def _narrowed(root: Array, spread: float, angles: Any) -> float:
    """Return `spread`, or less if points would lie over a quarter turn from the mean."""
    reach = float(np.abs(root[:, angles]).max()) if len(angles) else 0
    return spread if spread * reach <= math.pi / 2 else math.pi / 2 / reach


def _blurred(found: _Differences, share: float, flat: bool) -> bool:
    """Whether an output's rounding is above 1% of `share` of its change; `flat` if it has none."""
    change = np.maximum(found.rise, found.bend)
    rounded = found.precision * found.largest > 0.01 * share * change
    return bool(np.where(change > 0, rounded, flat).any())


def _nis(residual: Array, cov: Array) -> float:
    seen = residual == residual
    return squared_distance(residual[seen], cholesky(cov[np.ix_(seen, seen)]))


class Stepper:
    """Steps for n states and j outputs. They change only this object, so one may fail.

    `scaling` is None for the extended filter, and (spread, beta, n + kappa) for the unscented.

    Attributes
    ----------
    mean, cov, A, Q : ndarray
        The state after the latest step, and the transition that it used.
    y, y_mean, y_cov, log_likelihood
        The latest observation, its predicted moments and its density.
    observed : bool
        False if the step had no observation; then `y` is NaN and its moments are stale.
    completed : int
        How many steps a call that failed had taken; 0 after one that did not.
    """

    def __init__(self, n: int, j: int, state_angles: Any, scaling: Any) -> None:
        self._kalman, self._angles, self._scaling = _kalman.Stepper(n, j), state_angles, scaling
        self._zero, self._missing = np.zeros(n), np.full(j, np.nan)
        self._no_A, self._no_C, self._no_R = np.zeros((n, n)), np.zeros((j, n)), np.zeros((j, j))
        self._rooms = [Tracked() for _ in range(5)]
        for room, shape in zip(self._rooms, [(n,), (n, n), (j,), (j, j), (j,)], strict=True):
            room.track(None, np.zeros(shape))
        self.completed = 0

    def advance(
        self,
        transition: Half | None,
        sensor: Half | None,
        ys: Any,
        conds: Any,
        mean: Array,
        cov: Array,
        always: bool,
        record: Any,
        start: int,
        stop: int,
    ) -> int:
        """Take steps `start` to `stop` of a series, and return DONE, IMPOSSIBLE or OVERFLOW.

        `ys` (T, j) and `conds` (T, k) may be None, or vectors for one step. A step predicts if
        there is a `transition`. It consults the `sensor` if it has an observation, or `always`.
        `record` is None or a `filters._record.Record`, whose rows are filled.
        """
        self.mean, self.cov = mean, cov
        for t in range(start, stop):
            self.completed = t - start
            check_abandoned()
            cond = conds if conds is None or conds.ndim == 1 else conds[t]
            y = self._missing if ys is None else ys if ys.ndim == 1 else ys[t]
            seen, tape = np.count_nonzero(y == y), record and record.tape
            self.y, self.log_likelihood, self.observed = self._missing, 0.0, False
            if transition is not None and not self._predict(transition, cond):
                return OVERFLOW
            if tape:
                tape.predicted[t], tape.A[t], tape.Q[t] = self.mean, self.A, self.Q
            if sensor is not None and (seen or always):
                limit = math.inf if record is None else record.limits[seen]
                status = self._update(sensor, y, cond, limit, tape, t)
                if status:
                    return status
            if record:
                record.means[t], record.covs[t] = self.mean, self.cov
                record.log_likelihoods[t] = self.log_likelihood
                record.rejected[t] = seen and not self.observed
        self.completed = 0
        return DONE

    def _predict(self, transition: Half, cond: Any) -> bool:
        self.mean, self.A, self.Q = self._linearise(transition, cond)
        self._kalman.set_model(self.A, None, self._no_C, None, self.Q, self._no_R)
        status = self._kalman_step(True, None)
        self.cov = self._rooms[1].snapshot
        return status == DONE and bool(np.isfinite(self.mean).all())

    def _update(self, sensor: Half, y: Array, cond: Any, limit: float, tape: Any, t: int) -> int:
        expected, C, R = self._linearise(sensor, cond)
        if not np.isfinite(expected).all():
            return OVERFLOW
        residual = wrapped_sum(y, -1, expected, sensor[3])
        self._kalman.set_model(self._no_A, None, C, None, self._no_A, R)
        status = self._kalman_step(False, residual)
        if status == IMPOSSIBLE:
            # The kernel saw only a difference, and cannot know how much of it is rounding.
            rounding = ON_SUPPORT * (np.abs(C) @ np.abs(self.mean) + np.abs(expected))
            residual[(np.abs(residual) <= rounding) & (R.diagonal() == 0)] = 0
            status = self._kalman_step(False, residual)
        if status:
            return DONE if status == IMPOSSIBLE and limit < math.inf else status
        correction, cov, _, y_cov, _ = [room.snapshot for room in self._rooms]
        if limit < math.inf and _nis(residual, y_cov) > limit:
            return DONE
        if tape:
            tape.C[t], tape.R[t] = C, R
            tape.residuals[t], tape.corrections[t] = residual, correction
        self.mean, self.cov = wrapped_sum(self.mean, 1, correction, self._angles), cov
        self.y, self.y_mean, self.y_cov, self.observed = y, expected, y_cov, True
        self.log_likelihood = self._kalman.log_likelihood()
        return DONE

    def _kalman_step(self, predict: bool, residual: Any) -> int:
        self._rooms[0].track(None, self._zero)
        self._rooms[1].track(None, self.cov)
        return self._kalman.step(predict, residual, self._zero[:0], *self._rooms)

    def _matrix(self, term: Any, cond: Any) -> Array:
        if isinstance(term, tuple):
            return term[0].values(self.mean[None], cond if term[2] else None)[0].copy()
        return term if term.ndim == 2 else term[self.completed]

    def _linearise(self, half: Half, cond: Any) -> tuple[Array, Array, Array]:
        """Return a, J and V with g(x) + noise near a + J (x - mean) + N(0, V)."""
        function, jacobian, noise, angles = half
        V = self._matrix(noise, cond)

        def g(xs: Array, probing: bool) -> Any:
            evaluate = function[0].probe if probing else function[0].values
            return evaluate(xs, cond if function[2] else None)

        if not isinstance(function, tuple):
            J = self._matrix(function, cond)
            with np.errstate(all="ignore"):
                value = J @ self.mean
        elif self._scaling is not None:
            value, J, scatter = self._regression(g, angles)
            V = V + scatter
        elif jacobian is None:
            value, J = _tangent(g, self.mean, self.cov, angles)
        else:
            value = g(self.mean[None], False)[0].copy()
            J = self._matrix(jacobian, cond)
        return wrapped(value, angles), J, V

    def _regression(self, g: Evaluate, angles: Any) -> tuple[Array, Array, Array]:
        """The line through the sigma points, and their scatter about it.

        Together they have exactly the unscented mean, covariance and cross-covariance. In this
        form no large weights cancel, however small alpha is.
        """
        spread, beta, scale = self._scaling
        root = cholesky(self.cov)
        spread = _narrowed(root, spread, self._angles)
        found = _differences(g, self.mean, spread * root, angles, False)
        # A small alpha magnifies rounding. The 0.9 keeps round numbers from passing for it.
        wide = 0.9 * _narrowed(root, math.sqrt(scale), self._angles)
        if wide >= 2 * spread and _blurred(found, spread, True):
            wider = _differences(g, self.mean, wide * root, angles, True)
            if wider is not None and _blurred(wider, spread * spread / wide, False):
                found, spread = wider, wide
        weight = max(beta - spread * spread / scale, -spread * spread / len(root))
        flat = root.diagonal() == 0
        with np.errstate(all="ignore"):
            rises, bends = found.rises / spread, found.bends / spread
            rises[flat] = 0
            slopes = np.ascontiguousarray(lapack.dtrtrs(root + np.diag(flat), rises)[0].T)
            shift = bends.sum(0) / spread
            return found.centre + shift, slopes, bends.T @ bends + weight * np.outer(shift, shift)


def advance_mixture(
    mixture: Any, modes: list[Any], ys: Array, conds: Any, record: Any, start: int, stop: int
) -> None:
    """Take steps of interacting modes, each a `Stepper` and its two halves, up to `stop`.

    `mixture` is a `filters._record.Modes`, whose arrays are changed. It ends early, before a step
    that overflows or that a mode rules out.
    """
    steppers, angles = [mode[0] for mode in modes], mixture.state_angles
    for t in range(start, stop):
        check_abandoned()
        y, cond, mixture.reached[0] = ys[t], None if conds is None else conds[t], t
        seen, predicted = np.count_nonzero(y == y), []
        probs, weights = mixing_weights(mixture.probs, mixture.transition)
        for k, (mode, transition, sensor) in enumerate(modes):
            mode.mean, mode.cov = merge(weights[k], list(mixture.means), list(mixture.covs), angles)
            mode.completed, mixture.reached[1] = t - start, k
            if not (np.isfinite(mode.cov).all() and mode._predict(transition, cond)):
                return
            predicted.append((mode.mean, mode.cov))
            if seen and mode._update(sensor, y, cond, math.inf, None, t):
                return
        rejected, score, moments = False, 0.0, predicted
        if record.limits[seen] < math.inf:
            outputs = [mode.y_mean for mode in steppers], [mode.y_cov for mode in steppers]
            expected, cov = merge(probs, *outputs, mixture.obs_angles)
            rejected = (
                _nis(wrapped_sum(y, -1, expected, mixture.obs_angles), cov) > record.limits[seen]
            )
        if seen and not rejected:
            probs, score = reweigh(probs, [mode.log_likelihood for mode in steppers])
            moments = [(mode.mean, mode.cov) for mode in steppers]
        means, covs = [mean for mean, _ in moments], [cov for _, cov in moments]
        record.means[t], record.covs[t] = merge(probs, means, covs, angles)
        record.log_likelihoods[t], record.rejected[t] = score, rejected
        if not np.isfinite(record.covs[t]).all():
            return
        mixture.probs[:], mixture.means[:], mixture.covs[:] = probs, means, covs
    mixture.reached[0] = stop
