"""What the extended and the unscented filter share: all but how they linearise a function."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._nonlinear as _nonlinear
from pybayes._core.callbacks import Callback, Function, takes_cond
from pybayes._core.errors import name_step
from pybayes._core.state import TrackedCovariance
from pybayes._core.types import Array
from pybayes.filters._error_state import ErrorState, Tape
from pybayes.filters.base import Estimates
from pybayes.filters.gaussian import NO_ANGLES, GaussianFilter, blank_outputs
from pybayes.pdfs.gauss import GaussPdf


class ModelFunction:
    """f or h, from n states to `size` numbers, of which those at `angles` are in radians."""

    def __init__(
        self, name: str, function: Any, jacobian: Any, n: int, size: int, angles: Any, rows: bool
    ) -> None:
        self.name, self.n, self.size, self.angles, self.vectorized = name, n, size, angles, rows
        self.value = Callback(function, name, (size,), rows)
        self.function, self.jacobian = function, jacobian
        if jacobian is not None:
            self.slope = Callback(jacobian, f"{name}_jacobian", (size, n), False)
        self.conditioned = name == "f" or takes_cond(function)

    def replace(self, function: Any, jacobian: Any) -> ModelFunction:
        kept = self.n, self.size, self.angles, self.vectorized
        return ModelFunction(self.name, function, jacobian, *kept)


class NonlinearFilter(GaussianFilter):
    """Base of the filters that linearise f and h; `ExtendedKalmanFilter` gives the arguments."""

    __slots__ = (
        "_Q", "_R", "_cond", "_customised", "_errors", "_f", "_h", "_pending", "_steps", "_tape",
    )  # fmt: skip

    def _set_model(self, given: dict[str, Any], state_pdf: GaussPdf, built_in: type) -> None:
        j = len(_as_noise(given["R"]))
        self._set_densities(state_pdf, j)
        n, vectorized = self._n, bool(given["vectorized"])
        self._Q, self._R = (
            TrackedCovariance(given["Q"], n, "Q"),
            TrackedCovariance(given["R"], j, "R"),
        )
        self._state_angles = angles = arrays.as_angles(given["state_angles"], n, "state_angles")
        self._f = ModelFunction("f", given["f"], given.get("f_jacobian"), n, n, angles, vectorized)
        self._observed_angles = angles = arrays.as_angles(given["obs_angles"], j, "obs_angles")
        self._h = ModelFunction("h", given["h"], given.get("h_jacobian"), n, j, angles, vectorized)
        self._customised = self._is_customised(built_in)
        self._errors: dict[int, ErrorState] = {}  # by number of outputs
        self._tape: Tape | None = None
        self._steps = 0
        # Without an observation, h is called only if S is asked for, and then with this condition.
        self._pending = True
        self._cond: Any = None

    @property
    def f(self) -> Function:
        return self._f.function

    @f.setter
    def f(self, value: Function) -> None:
        self._f = self._f.replace(value, self._f.jacobian)

    @property
    def h(self) -> Function:
        return self._h.function

    @h.setter
    def h(self, value: Function) -> None:
        self._h = self._h.replace(value, self._h.jacobian)

    @property
    def Q(self) -> Array:
        return self._Q.array

    @Q.setter
    def Q(self, value: ArrayLike) -> None:
        self._Q.assign(value)

    @property
    def R(self) -> Array:
        return self._R.array

    @R.setter
    def R(self, value: ArrayLike) -> None:
        self._R.assign(value)

    def _linearise(
        self, g: ModelFunction, mean: Array, cov: Array, noise: Array, cond: Any
    ) -> tuple[Array, Array, Array]:
        """Return a, J and V with g(x) + N(0, noise) near a + J (x - mean) + N(0, V)."""
        raise NotImplementedError(f"{type(self).__name__} does not say how to linearise")

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        if self._customised:
            self._step_by_halves(yt, cond)
        else:
            y = arrays.as_observation(yt, self._j, "yt")
            self._advance(True, y, _as_cond(cond), self._h, self._R.checked())
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        self._advance(True, None, _as_cond(cond), self._h, arrays.NOTHING)

    def _update(self, yt: Any, cond: Any, h: Any, R: Any, angles: Any, jacobian: Any) -> None:
        sensor = self._h
        noise = self._R.checked() if R is None else _as_noise(R).copy()
        j = len(noise)
        if R is not None:
            arrays.check_shape(noise, (self._j, self._j) if h is None else (j, j), "R")
            arrays.check_covariance(noise, "R")
        if h is not None:
            turns = NO_ANGLES if angles is None else arrays.as_angles(angles, j, "obs_angles")
            sensor = ModelFunction("h", h, jacobian, self._n, j, turns, sensor.vectorized)
        elif angles is not None or jacobian is not None:
            raise TypeError("obs_angles and h_jacobian describe another sensor, so they need its h")
        self._advance(False, arrays.as_observation(yt, j, "yt"), _as_cond(cond), sensor, noise)

    def _error_state(self, j: int) -> ErrorState:
        """The scratch filter for `j` outputs, starting from the posterior's covariance."""
        error = self._errors.get(j)
        if error is None:
            error = self._errors[j] = ErrorState(self._n, j)
        error.cov.overwrite(self._P._cov.checked())
        return error

    def _advance(self, predict: bool, y: Any, cond: Any, sensor: ModelFunction, R: Array) -> None:
        """Predict if asked, then update if `y` is given. Nothing changes until all has worked."""
        observe = y is not None and (sensor is not self._h or not _nonlinear.all_missing(y))
        error, mean, score = self._error_state(sensor.size), self._P._mean.checked(), 0.0
        try:
            if predict:
                Q = self._Q.checked()
                mean, A, Q = self._linearise(self._f, mean, error.cov.snapshot, Q, cond)
                error.predict(A, Q)
                if self._tape is not None:
                    self._tape.transitions.append((mean, A, Q))
            if observe:
                expected, C, R = self._linearise(sensor, mean, error.cov.snapshot, R, cond)
                residual = _nonlinear.wrapped_sum(y, -1, expected, sensor.angles)
                score = error.update(C, R, residual, mean, expected)
                mean = _nonlinear.wrapped_sum(mean, 1, error.correction.snapshot, self._f.angles)
                if self._tape is not None:
                    step = len(self._tape.transitions) - 1
                    self._tape.updates[step] = C, R, residual, error.correction.snapshot
        except Exception as failure:
            name_step(failure, f"at step {self._steps if predict else max(self._steps - 1, 0)}")
            raise

        if len(self._observed.snapshot) != sensor.size:
            self._S, self._observed = blank_outputs(sensor.size)
        self._P._mean.overwrite(mean)
        self._P._cov.overwrite(error.cov.snapshot)
        self._observed.overwrite(np.full(sensor.size, np.nan) if y is None else y)
        self._observed_angles, self._log_likelihood = sensor.angles, score
        self._steps += predict
        self._pending, self._cond = not observe, None if observe or cond is None else cond.copy()
        if observe:
            self._S._mean.overwrite(expected)
            self._S._cov.overwrite(error.y_cov.snapshot)

    def _forecast(self) -> None:
        if self._pending:
            error, mean = self._error_state(self._j), self._P._mean.checked()
            R = self._R.checked()
            expected, C, R = self._linearise(self._h, mean, error.cov.snapshot, R, self._cond)
            error.update(C, R, None, mean, expected)
            self._S._mean.overwrite(expected)
            self._S._cov.overwrite(error.y_cov.snapshot)
            self._pending = False

    def run(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        return self._run_by_steps(ys, conds)

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`.

        This is the Rauch-Tung-Striebel smoother of the model as the filter linearised it, so it
        calls f and h no more often than `run` does.
        """
        prior_cov, checkpoint = self._P._cov.checked(), self._checkpoint()
        self._tape = tape = Tape()
        try:
            return self._smoothed(self._run_by_steps(ys, conds), tape, prior_cov)
        except BaseException:
            self._roll_back(checkpoint)
            raise
        finally:
            self._tape = None

    def _smoothed(self, out: Estimates, tape: Tape, prior_cov: Array) -> Estimates:
        if len(tape.transitions) != len(out.means):
            raise TypeError(f"to smooth, {type(self).__name__} must call predict() once a step")
        if not tape.transitions:
            return out
        if self._customised:  # it may have taken any number of observations a step
            predicted = np.array([transition[0] for transition in tape.transitions])
            corrections = _nonlinear.wrapped_sum(out.means, -1, predicted, self._f.angles)
            means, covs = out.means + tape.smooth_filtered(corrections, out.covs), out.covs
        else:
            means, covs = tape.smooth(prior_cov, self._j)
        return Estimates(_nonlinear.wrapped(means, self._f.angles), covs, out.log_likelihoods)

    def _checkpoint(self) -> tuple[Any, ...]:
        return GaussianFilter._checkpoint(self), self._steps, self._pending, self._cond

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        GaussianFilter._roll_back(self, checkpoint[0])
        self._steps, self._pending, self._cond = checkpoint[1:]

    def __getstate__(self) -> dict[str, Any]:
        self._Q.checked()  # refuse now what could not be loaded later
        self._R.checked()
        return {
            **super().__getstate__(),
            "f": self.f,
            "h": self.h,
            "Q": self.Q,
            "R": self.R,
            "obs_angles": self._h.angles.tolist(),
            "vectorized": self._f.vectorized,
            "latest": {"steps": self._steps, "pending": self._pending, "cond": self._cond},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Finish restoring a filter whose subclass has set its model."""
        super().__setstate__(state)
        latest = state["latest"]
        self._steps, self._pending, self._cond = latest["steps"], latest["pending"], latest["cond"]


def _as_noise(R: Any) -> Array:
    noise = arrays.as_array(R, ("j", "j"), "R")
    arrays.as_count(len(noise), 1, "the number of rows of R")
    return noise


def _as_cond(cond: Any) -> Any:
    """A finite vector of any length, or None if it is empty."""
    if cond is None:
        return None
    values = arrays.as_floats(cond, "cond")
    if values.ndim != 1:
        values = arrays.as_array(values if values.ndim else values.reshape(1), ("k",), "cond")
    return arrays.as_vector(values, len(values), "cond") if len(values) else None
