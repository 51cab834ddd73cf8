"""The linear Kalman filter and smoother that a nonlinear one runs on its own error.

The error has mean zero before each update, so angles never enter it but as short differences.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes._core.sweeps as sweeps
import pybayes.wrappers._kalman as _kalman
from pybayes._core.types import Array, Part, System
from pybayes.filters.gaussian import IMPOSSIBLE, OVERFLOW
from pybayes.wrappers._kalman import Stepper
from pybayes.wrappers._linalg import ON_SUPPORT
from pybayes.wrappers._numpy import Tracked


class ErrorState:
    """Steps for n states and j outputs. They change only this scratch copy, so one may fail."""

    __slots__ = (
        "_expected", "_no_A", "_no_C", "_no_R", "_observed", "_stepper", "_zero",
        "correction", "cov", "y_cov",
    )  # fmt: skip

    def __init__(self, n: int, j: int) -> None:
        self._stepper = Stepper(n, j)
        self._zero, self._no_A = np.zeros(n), np.zeros((n, n))
        self._no_C, self._no_R = np.zeros((j, n)), np.zeros((j, j))
        self.correction, self.cov = _room(n), _room((n, n))
        self._expected, self.y_cov, self._observed = _room(j), _room((j, j)), _room(j)

    def predict(self, A: Array, Q: Array) -> None:
        """Replace `cov` by A cov A' + Q."""
        self._stepper.set_model(A, None, self._no_C, None, Q, self._no_R)
        self._step(True, None)

    def update(self, C: Array, R: Array, residual: Any, mean: Array, expected: Array) -> float:
        """Set `correction`, `cov` and `y_cov` from a residual, or None; return its log density."""
        self._stepper.set_model(self._no_A, None, C, None, self._no_A, R)
        if not self._step(False, residual):
            # The stepper saw only a difference, and cannot know how much of it is rounding.
            rounding = ON_SUPPORT * (np.abs(C) @ np.abs(mean) + np.abs(expected))
            exact = (np.abs(residual) <= rounding) & (R.diagonal() == 0)
            if not self._step(False, np.where(exact, 0, residual)):
                raise ValueError(IMPOSSIBLE.format("yt"))
        return self._stepper.log_likelihood()

    def _step(self, predict: bool, residual: Any) -> bool:
        """Return whether the residual was possible."""
        self.correction.overwrite(self._zero)
        failure = self._stepper.step(
            predict, residual, arrays.NOTHING,
            self.correction, self.cov, self._expected, self.y_cov, self._observed,
        )  # fmt: skip
        if failure and failure == _kalman.OVERFLOW:
            raise FloatingPointError(OVERFLOW.format(""))
        return not failure


def _room(shape: Any) -> Tracked:
    room = Tracked()
    room.track(np.zeros(shape), np.zeros(shape))
    return room


class Tape:
    """The linearised model of a series, as the filter met it.

    Attributes
    ----------
    transitions : list of (predicted mean, A, Q)
    updates : dict of (C, R, residual, correction), by step
    """

    def __init__(self) -> None:
        self.transitions: list[tuple[Array, Array, Array]] = []
        self.updates: dict[int, tuple[Array, Array, Array, Array]] = {}

    def smooth(self, prior_cov: Array, j: int) -> tuple[Array, Array]:
        """Return the smoothed means, with their angles not yet wrapped, and covariances."""
        predicted, A, Q = map(np.array, zip(*self.transitions, strict=True))
        steps, n = predicted.shape
        C, R = np.zeros((steps, j, n)), np.zeros((steps, j, j))
        residuals, corrections = np.full((steps, j), np.nan), np.zeros((steps + 1, n))
        for t, update in self.updates.items():
            C[t], R[t], residuals[t], corrections[t + 1] = update
        # The error about each prediction: the next is A (error - correction) plus noise.
        b = -(A @ corrections[:-1, :, None])[:, :, 0]
        system = System._make([*[Part(part[None]) for part in (A, Q, C, R, b)], None])
        ys, zero = residuals[None, None], np.zeros((1, 1, n))
        trace = sweeps.sweep(system, ys, zero, prior_cov[None], predict_first=True, smooth=True)
        return predicted + trace.means[0, 0], trace.covs[0]

    def smooth_filtered(self, corrections: Array, covs: Array) -> Array:
        """Smooth `covs` in place and return the change to each mean, without the updates.

        `corrections` are the filtered means less the predicted ones.
        """
        _, A, Q = [Part(np.array(part)[None]) for part in zip(*self.transitions, strict=True)]
        changes = np.zeros(corrections.shape)
        system = System(A, Q, A, Q, Part(-corrections[None]))  # C and R are not read
        _kalman.smooth_filtered(system, changes[None, None], covs[None], True)
        return changes
