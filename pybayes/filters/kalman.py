"""The Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes._core.sweeps as sweeps
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._numpy as _numpy
from pybayes._core.types import Array, System, Trace
from pybayes.filters.base import Estimates
from pybayes.filters.gaussian import IMPOSSIBLE, OVERFLOW, GaussianFilter, blank_outputs
from pybayes.filters.linear import LinearFilter
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._kalman import Stepper


class KalmanFilter(LinearFilter):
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
    """

    __slots__ = ("_customised", "_latest", "_may_repeat", "_sensors", "_stepper")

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
        self._prepare()
        self._step(False, None, self._control(None, False))  # sets S

    def _prepare(self) -> None:
        self._customised = self._is_customised(KalmanFilter)
        self._stepper = self._new_stepper(self._j)
        # Control matrices, and a stepper that carries a root, need attention at every step.
        self._may_repeat = self._k == 0 and type(self._stepper) is Stepper
        self._sensors = {self._j: self._stepper}  # by number of outputs
        # The latest log-likelihood is with the stepper that made it, if one did.
        self._latest: Stepper | None = None

    def _new_stepper(self, j: int) -> Stepper:
        return Stepper(self._n, j)

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        if self._customised:
            self._step_by_halves(yt, cond)
        else:
            y = arrays.as_observation(yt, self._j, "yt")
            self._step(
                True, y, None if cond is None and self._k == 0 else self._control(cond, True)
            )
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        self._step(True, None, self._control(cond, self._B is not None))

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
        D = None if C is not None or self._D is None else self._D.checked()
        matrix = self._C.checked() if C is None else arrays.as_array(C, ("j", self._n), "C").copy()
        j = len(matrix)
        if R is None:
            noise = self._R.checked()
            arrays.check_shape(noise, (j, j), "R")
        else:
            noise = arrays.as_array(R, (j, j), "R").copy()
            arrays.check_covariance(noise, "R")
        y, u = arrays.as_observation(yt, j, "yt"), self._control(cond, D is not None)
        if j not in self._sensors:
            self._sensors[j] = self._new_stepper(arrays.as_count(j, 1, "the number of rows of C"))
        self._advance(self._sensors[j], False, y, u, matrix, D, noise)

    def _step(self, predict: bool, y: Array | None, u: Any) -> None:
        stepper, P, S = self._stepper, self._P, self._S
        if (
            self._may_repeat
            and stepper is self._latest
            and stepper.is_current(self._A, self._C, self._Q, self._R, P._mean, P._cov)
        ):  # the usual case: nothing has changed since the last step
            _check_step(
                stepper.step(predict, y, u, P._mean, P._cov, S._mean, S._cov, self._observed)
            )
            return
        D = None if self._D is None else self._D.checked()
        self._advance(stepper, predict, y, u, self._C.checked(), D, self._R.checked())

    def _advance(
        self, stepper: Stepper, predict: bool, y: Any, u: Array, C: Array, D: Any, R: Array
    ) -> None:
        P, S, observed = self._P, self._S, self._observed
        P._mean.checked()
        P._cov.checked()
        if len(observed.snapshot) != len(R):
            S, observed = blank_outputs(len(R))
        B = None if self._B is None else self._B.checked()
        stepper.set_model(self._A.checked(), B, C, D, self._Q.checked(), R)
        _check_step(stepper.step(predict, y, u, P._mean, P._cov, S._mean, S._cov, observed))
        self._S, self._observed, self._latest = S, observed, stepper

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        GaussianFilter._roll_back(self, checkpoint)
        self._latest = None

    def _latest_log_likelihood(self) -> float:
        return self._log_likelihood if self._latest is None else self._latest.log_likelihood()

    def run(self, ys: ArrayLike, conds: ArrayLike | None = None, **matrices: Any) -> Estimates:
        """Filter a series, leaving the filter where one `bayes` call a step would.

        The filter's present state is the prior, on the step before ``ys[0]``.

        Parameters
        ----------
        ys : array_like, (T, j) or (T,)
            Observations, NaN where missing.
        conds : array_like, (T, k) or (T,), optional
            Control inputs.
        **matrices : PerStep or array_like
            Any of ``A B C D Q R``, for this call only. Entry t of a `PerStep` transition leads
            up to observation t.
        """
        return self._sweep(ys, conds, matrices, False)

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None, **matrices: Any) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`."""
        return self._sweep(ys, conds, matrices, True)

    def _sweep(self, ys: Any, conds: Any, matrices: dict[str, Any], smooth: bool) -> Estimates:
        if self._customised or _reports_otherwise(type(self)):
            return self._sweep_by_steps(ys, conds, matrices, smooth)
        series = arrays.as_series(ys, self._j, "ys")
        steps = len(series)
        trace = self._trace(self._system(steps, conds, matrices), series, smooth)
        if steps:
            if len(self._observed.snapshot) != self._j:
                self._S, self._observed = blank_outputs(self._j)
            self._P._mean.overwrite(trace.mean[0, 0])
            self._P._cov.overwrite(trace.cov[0])
            self._S._mean.overwrite(trace.observation_means[0, 0, 0])
            self._S._cov.overwrite(trace.observation_covs[0, 0])
            self._observed.overwrite(series[steps - 1])
            self._latest, self._log_likelihood = None, float(trace.log_likelihoods[0, 0, -1])
        return Estimates(trace.means[0, 0], trace.covs[0], trace.log_likelihoods[0, 0])

    def _trace(self, system: System, series: Array, smooth: bool) -> Trace:
        mean, cov = self._P._mean.checked(), self._P._cov.checked()
        return sweep_series(system, series, mean, cov, smooth, _kalman.sweep)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()


def _reports_otherwise(cls: Any) -> bool:
    """Whether a class overrides a method whose results a series collects."""
    base: Any = KalmanFilter
    return cls.evidence_log is not base.evidence_log or cls.posterior is not base.posterior


def _check_step(failure: int) -> None:
    if failure:
        if failure == _kalman.IMPOSSIBLE:
            raise ValueError(IMPOSSIBLE.format("yt"))
        raise FloatingPointError(OVERFLOW.format(""))


def sweep_series(
    system: System, series: Array, mean: Array, cov: Array, smooth: bool, kernel: sweeps.Kernel
) -> Trace:
    """Filter or smooth one series as a `Filter` does, and raise if a step fails."""
    trace = sweeps.sweep(
        system,
        series[None, None],
        mean[None, None],
        cov[None],
        predict_first=True,
        keep=("means", "covs", "log_likelihoods", "last_observation"),
        smooth=smooth,
        kernel=kernel,
    )
    if len(series):
        _check_sweep(trace)
    return trace


def _check_sweep(trace: Trace) -> None:
    finite = _numpy.all_finite(trace.mean) and _numpy.all_finite(trace.cov)
    if finite and trace.log_likelihood[0, 0] > -np.inf:
        return
    scores = trace.log_likelihoods[0, 0]
    if finite:
        raise ValueError(IMPOSSIBLE.format(f"ys[{np.argmin(scores > -np.inf)}]"))
    step = np.append(np.flatnonzero(~np.isfinite(scores)), len(scores) - 1)[0]
    raise FloatingPointError(OVERFLOW.format(f" by step {step}"))
