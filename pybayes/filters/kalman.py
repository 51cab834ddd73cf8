"""The Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._nonlinear as _nonlinear
import pybayes.wrappers._numpy as _numpy
from pybayes._core.arrays import PerStep
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array, System, Trace
from pybayes.filters._series import as_parts, as_system, sweep_series
from pybayes.filters.base import Estimates
from pybayes.filters.gaussian import (
    IMPOSSIBLE,
    OVERFLOW,
    STEP_METHODS,
    GaussianFilter,
    ImpossibleError,
    blank_outputs,
    check_rejections,
    gate_limits,
)
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._kalman import Stepper
from pybayes.wrappers._numpy import Tracked

_MATRICES = ("A", "B", "C", "D", "Q", "R")


class KalmanFilter(GaussianFilter):
    r"""The exact filter for a linear Gaussian model.

    .. math::

        x_t &= A x_{t-1} + B u_t + v_t, \quad v_t \sim N(0, Q) \\
        y_t &= C x_t + D u_t + w_t, \quad w_t \sim N(0, R)

    The control input :math:`u_t` is the `cond` of each method. Each step predicts and then
    updates, so `state_pdf` is the prior on the step before the first observation.

    Parameters
    ----------
    A : array_like, (n, n)
    B : array_like, (n, k), optional
    C : array_like, (j, n)
    D : array_like, (j, k), optional
    Q : array_like, (n, n)
    R : array_like, (j, j)
        Q and R may be singular or zero. Each matrix is an attribute that may be replaced or
        edited in place between steps. A float64 array is kept by reference.
    state_pdf : GaussPdf
        The prior. This object becomes the posterior `P`, so give each filter its own.

    Examples
    --------
    >>> prior = pb.GaussPdf([0], [[1]])
    >>> kalman = pb.KalmanFilter([[1]], C=[[1]], Q=[[1]], R=[[2]], state_pdf=prior)
    >>> _ = kalman.bayes(4)
    >>> kalman.posterior().mean().round(6), kalman.posterior().variance().round(6)
    (array([2.]), array([1.]))
    """

    __slots__ = ("_A", "_B", "_C", "_D", "_Q", "_R", "_k", "_latest", "_sensors", "_stepper")

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        state_pdf: GaussPdf | None = None,
    ) -> None:
        self._set_model(A, B, C, D, Q, R, state_pdf)  # type: ignore[arg-type]
        self._claim()
        # Let go of the arrays that the prior was made from: its maker may fill them again.
        self._P._mean.track(None, self._P._mean.snapshot)
        self._P._cov.track(None, self._P._cov.snapshot)

    def _set_model(
        self, A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, state_pdf: GaussPdf
    ) -> None:
        for matrix in (A, B, C, D, Q, R):
            if type(matrix) is PerStep:
                raise TypeError("give a PerStep to run() or smooth(), as in run(ys, Q=PerStep(Qs))")
        self._A = TrackedArray(A, ("n", "n"), "A")
        n = len(self._A.snapshot)
        arrays.check_shape(self._A.snapshot, (n, n), "A")
        self._C = TrackedArray(C, ("j", n), "C")
        j = arrays.as_count(len(self._C.snapshot), 1, "the number of rows of C")
        self._Q, self._R = TrackedCovariance(Q, n, "Q"), TrackedCovariance(R, j, "R")
        self._B = _control_matrix(B, (n, "k"), "B")
        self._D = _control_matrix(D, (j, "k" if self._B is None else self._B.array.shape[1]), "D")
        control = self._B or self._D
        self._k = 0 if control is None else control.array.shape[1]
        self._set_densities(state_pdf, j)
        arrays.check_shape(self._P.mu, (n,), f"with A of shape ({n}, {n}), the mean of state_pdf")
        self._stepper = self._new_stepper(j)
        self._sensors = {j: self._stepper}  # by number of outputs
        # The latest log-likelihood is with the stepper that made it, if one did.
        self._latest: Stepper | None = None

    def _new_stepper(self, j: int) -> Stepper:
        return Stepper(self._n, j)

    @property
    def k(self) -> int:
        """The length of the control input."""
        return self._k

    @property
    def A(self) -> Array:
        """The transition, shape (n, n)."""
        return self._A.array

    @A.setter
    def A(self, value: ArrayLike) -> None:
        self._A.assign(value)

    @property
    def B(self) -> Array | None:
        """The effect of the control input on the state, shape (n, k), or None."""
        return None if self._B is None else self._B.array

    @B.setter
    def B(self, value: ArrayLike | None) -> None:
        self._B = _control_matrix(value, (self._n, self._k), "B")

    @property
    def C(self) -> Array:
        """The sensor, shape (j, n)."""
        return self._C.array

    @C.setter
    def C(self, value: ArrayLike) -> None:
        self._C.assign(value)

    @property
    def D(self) -> Array | None:
        """The effect of the control input on the outputs, shape (j, k), or None."""
        return None if self._D is None else self._D.array

    @D.setter
    def D(self, value: ArrayLike | None) -> None:
        self._D = _control_matrix(value, (self._j, self._k), "D")

    @property
    def Q(self) -> Array:
        """The covariance of the process noise, shape (n, n)."""
        return self._Q.array

    @Q.setter
    def Q(self, value: ArrayLike) -> None:
        self._Q.assign(value)

    @property
    def R(self) -> Array:
        """The covariance of the observation noise, shape (j, j)."""
        return self._R.array

    @R.setter
    def R(self, value: ArrayLike) -> None:
        self._R.assign(value)

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        if cond is None and yt is not None and self._plain_step(True, yt):
            return True
        if self._by_halves():
            self._step_by_halves(yt, cond)
        else:
            y = arrays.as_observation(yt, self._j, "yt")
            _check_step(self._step(True, y, self._control(cond, self._k > 0), None))
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        if cond is None and self._plain_step(True, None):
            return
        u = self._control(cond, self._B is not None)
        if self._recorded is None:
            _check_step(self._step(True, None, u, None))
        else:
            A, Q, cov = self._checked_matrix("A"), self._checked_matrix("Q"), self._P._cov.checked()
            _check_step(self._step(True, None, u, None))
            self._record_predict(A, Q, cov)

    def update(
        self,
        yt: ArrayLike,
        cond: ArrayLike | None = None,
        C: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        `C` and `R` describe another sensor, of any number of outputs, for this call only. The
        filter's D belongs to its own C, and is not applied to another.
        """
        sensor, j = None, self._j
        if C is not None or R is not None:
            sensor = self._as_sensor(C, R)
            j = len(sensor["R"])
        elif cond is None and yt is not None and self._plain_step(False, yt):
            return
        y = arrays.as_observation(yt, j, "yt")
        u = self._control(cond, C is None and self._D is not None)
        self._record_update()
        _check_step(self._step(False, y, u, sensor))

    def _as_sensor(self, C: Any, R: Any) -> dict[str, Any]:
        sensor: dict[str, Any] = {}
        j = self._j
        if C is not None:
            sensor["C"], sensor["D"] = TrackedArray(C, ("j", self._n), "C").snapshot, None
            j = arrays.as_count(len(sensor["C"]), 1, "the number of rows of C")
        sensor["R"] = (
            self._checked_matrix("R") if R is None else TrackedCovariance(R, j, "R").snapshot
        )
        arrays.check_shape(sensor["R"], (j, j), "R")
        return sensor

    def _control(self, cond: ArrayLike | None, needed: bool) -> Array | None:
        """Check a control input, which may be left out if it would not be used."""
        return None if cond is None and not needed else arrays.as_condition(cond, self._k, "cond")

    def _plain_step(self, predict: bool, y: Any) -> bool:
        """`_step` in its commonest case, with the fewest calls. False if it has done nothing."""
        stepper, P, S = self._stepper, self._P, self._S
        if type(self) is not KalmanFilter or self._latest is not stepper or self._k:
            return False
        watched = self._nis_limits is not None or self._recorded is not None
        if watched or self._attributes or self._unclaimed:
            return False
        if y is not None and not (_numpy.is_vector(y, self._j) and _numpy.all_finite(y)):
            return False
        if not stepper.load_unedited(self._A, self._C, self._Q, self._R, P._mean, P._cov):
            return False
        if stepper.step(predict, y, None, P._mean, P._cov, S._mean, S._cov, self._observed):
            return False
        self._unobserved, self._other_sensor, self._condition = y is None, False, None
        return True

    def _step(self, predict: bool, y: Any, u: Any, given: dict[str, Any] | None) -> int:
        """Predict if asked, then update unless `y` is None; return the stepper's outcome.

        `given` replaces some of the matrices.
        """
        stepper, P, S, observed = self._loaded_stepper(given), self._P, self._S, self._observed
        if stepper is not self._latest and len(observed.snapshot) != stepper.j:
            S, observed = blank_outputs(stepper.j)
        control = np.zeros(self._k) if u is None and self._k else u
        failure = stepper.step(predict, y, control, P._mean, P._cov, S._mean, S._cov, observed)
        if not failure:
            self._S, self._observed, self._latest = S, observed, stepper
            unobserved = given is None and (y is None or _nonlinear.all_missing(y))
            self._mark(unobserved, given is not None, u)
        return failure

    def _forecast(self) -> None:
        if self._unobserved:
            stepper, S = self._loaded_stepper(None), self._S
            mean, cov = _scratch(self._P._mean), _scratch(self._P._cov)
            u = np.zeros(self._k) if self._condition is None and self._k else self._condition
            _check_step(stepper.step(False, None, u, mean, cov, S._mean, S._cov, self._observed))

    def _record_unseen_predict(self, cond: Any, updated: bool) -> None:
        """Take it that a subclass has done the arithmetic itself, if the state has moved."""
        mean, cov, P = self._recorded.mean, self._recorded.cov, self._P
        A, B, Q = self._checked_matrix("A"), self._checked_matrix("B"), self._checked_matrix("Q")
        if not updated and mean is P._mean.checked() and cov is P._cov.checked():
            A, B, Q = np.eye(self._n), None, 0 * Q
        offset = 0 if B is None or cond is None else B @ self._control(cond, True)
        self._recorded.predict(A, Q, cov, A @ mean + offset, A @ cov @ A.T + Q)

    def _loaded_stepper(self, given: dict[str, Any] | None) -> Stepper:
        """Take in any edits, and return a stepper that holds the matrices."""
        stepper, P = self._stepper, self._P
        own = given is None and not self._overrides(_MATRICES)
        if (
            own
            and not self._k
            and stepper.load_unedited(self._A, self._C, self._Q, self._R, P._mean, P._cov)
        ):
            return stepper
        P._mean.checked()
        P._cov.checked()
        if own:
            A, C, Q, R = self._A.checked(), self._C.checked(), self._Q.checked(), self._R.checked()
            stepper.set_model(A, _checked(self._B), C, _checked(self._D), Q, R)
            return stepper
        A, B, C, D, Q, R = [
            given[name] if given and name in given else self._checked_matrix(name)
            for name in _MATRICES
        ]
        if len(R) not in self._sensors:
            self._sensors[len(R)] = self._new_stepper(len(R))
        stepper = self._sensors[len(R)]
        stepper.set_model(A, B, C, D, Q, R)
        return stepper

    def _tracked_matrices(self) -> tuple[Any, ...]:
        return self._A, self._B, self._C, self._D, self._Q, self._R

    def _checked_matrix(self, name: str) -> Any:
        """A matrix's checked value, which a subclass may give by a property."""
        tracked = self._tracked_matrices()[_MATRICES.index(name)]
        if not self._overrides((name,)):
            return _checked(tracked)
        value = getattr(self, name)
        if name in "BD":
            rows = self._n if name == "B" else self._j
            return _checked(_control_matrix(value, (rows, self._k), name))
        if name in "QR":
            return TrackedCovariance(value, len(tracked.snapshot), name).snapshot
        return TrackedArray(value, tracked.snapshot.shape, name).snapshot

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        GaussianFilter._roll_back(self, checkpoint)
        self._latest = None

    def _latest_log_likelihood(self) -> float:
        return self._log_likelihood if self._latest is None else self._latest.log_likelihood()

    def run(
        self,
        ys: ArrayLike,
        conds: ArrayLike | None = None,
        *,
        gate: float | None = None,
        **matrices: Any,
    ) -> Estimates:
        """Filter a series, leaving the filter where one `bayes` call a step would.

        The filter's present state is the prior, on the step before ``ys[0]``.

        Parameters
        ----------
        ys : array_like, (T, j) or (T,)
            Observations, NaN where missing.
        conds : array_like, (T, k) or (T,), optional
            Control inputs.
        gate : float, optional
            A probability, such as 0.999. An observation whose `nis` is above that quantile of its
            chi-square distribution counts as missing, and is marked in `Estimates.rejected`.
        **matrices : PerStep or array_like
            Any of ``A B C D Q R``, for this call only. Entry t of a `PerStep` transition leads
            up to observation t.
        """
        return self._sweep(ys, conds, matrices, False, gate)

    def smooth(
        self,
        ys: ArrayLike,
        conds: ArrayLike | None = None,
        *,
        gate: float | None = None,
        **matrices: Any,
    ) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`."""
        return self._sweep(ys, conds, matrices, True, gate)

    def _sweep(
        self, ys: Any, conds: Any, matrices: dict[str, Any], smooth: bool, gate: Any
    ) -> Estimates:
        given = {name: M for name, M in matrices.items() if M is not None}
        if self._overrides(STEP_METHODS + tuple([x for x in _MATRICES if x not in given])):
            if given:
                kind = type(self).__name__
                raise TypeError(f"{kind} overrides a step, so it takes no matrices here")
            return self._run_by_steps(ys, conds, smooth, gate)
        series = arrays.as_series(ys, self._j, "ys")
        steps = len(series)
        own = dict(zip(_MATRICES, [_checked(x) for x in self._tracked_matrices()], strict=True))
        parts, controls = as_parts(own, given, steps, conds, self._k)
        rejected = None
        if gate is not None:
            rejected = self._outliers(series, controls, {x: parts[x] for x in given}, gate)
            check_rejections(rejected, series)
            series = np.where(rejected[:, None], np.nan, series)
        trace = self._trace(as_system(parts, controls), series, smooth)
        if steps:
            if len(self._observed.snapshot) != self._j:
                self._S, self._observed = blank_outputs(self._j)
            self._P._mean.overwrite(trace.mean[0, 0])
            self._P._cov.overwrite(trace.cov[0])
            self._S._mean.overwrite(trace.observation_means[0, 0, 0])
            self._S._cov.overwrite(trace.observation_covs[0, 0])
            self._observed.overwrite(series[steps - 1])
            self._latest, self._log_likelihood = None, float(trace.log_likelihoods[0, 0, -1])
            unobserved = not given and _nonlinear.all_missing(self._observed.snapshot)
            self._mark(unobserved, False, controls[steps - 1] if self._k else None)
        out = Estimates(trace.means[0, 0], trace.covs[0], trace.log_likelihoods[0, 0])
        out.rejected = rejected
        return out

    def _outliers(self, series: Array, controls: Array, parts: dict[str, Any], gate: float) -> Any:
        """Find the observations that a gate rejects, by stepping there and back."""
        limits = gate_limits(gate, self._j)[(series == series).sum(axis=1)].tolist()
        rejected, checkpoint = np.zeros(len(series), bool), self._checkpoint()
        controlled = controls.shape[1] > 0
        try:
            for t in range(len(series)):
                given = {name: part.at(t)[0] for name, part in parts.items()} if parts else None
                u = _densities.get_row(controls, t) if controlled else None
                self._stepper.nis_limit = limits[t]
                failure = self._step(True, _densities.get_row(series, t), u, given)
                if failure and failure == _kalman.IMPOSSIBLE:
                    rejected[t], failure = True, self._step(True, None, u, given)
                if failure:  # the sweep will fail too, and name the step
                    break
                _numpy.check_signals()
        finally:
            self._stepper.nis_limit = np.inf
            self._roll_back(checkpoint)
        return rejected

    def _trace(self, system: System, series: Array, smooth: bool) -> Trace:
        mean, cov = self._P._mean.checked(), self._P._cov.checked()
        return sweep_series(system, series, mean, cov, smooth, _kalman.sweep)

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "k": self._k}
        for name, tracked in zip(_MATRICES, self._tracked_matrices(), strict=True):
            _checked(tracked)  # refuse now what could not be loaded later
            state[name] = None if tracked is None else tracked.array
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_model(
            state["A"], state["B"], state["C"], state["D"], state["Q"], state["R"], state["P"]
        )
        self._k = state["k"]
        super().__setstate__(state)


def _control_matrix(value: Any, shape: arrays.Shape, name: str) -> TrackedArray | None:
    if value is None or (shape[1] in ("k", 0) and arrays.as_floats(value, name).size == 0):
        return None
    return TrackedArray(value, shape, name)


def _checked(matrix: TrackedArray | None) -> Any:
    return None if matrix is None else matrix.checked()


def _scratch(tracked: Tracked) -> Tracked:
    """The same value, for a stepper to overwrite in its place."""
    scratch = Tracked()
    scratch.track(None, tracked.snapshot)
    return scratch


def _check_step(failure: int) -> None:
    if failure:
        if failure == _kalman.IMPOSSIBLE:
            raise ImpossibleError(IMPOSSIBLE.format("yt"))
        raise FloatingPointError(OVERFLOW.format(""))
