"""What all filters with a Gaussian posterior share."""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._nonlinear as _nonlinear
import pybayes.wrappers._numpy as _numpy
from pybayes._core.errors import name_step, warn
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.filters._smoother import Transition, smooth_filtered
from pybayes.filters.base import Estimates, Filter, blank_estimates, step_through
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._numpy import Tracked

NO_ANGLES: Any = np.empty(0, np.intp)

_LOST = 10  # so many rejections in a row are no outliers
_FILTERPY_NAMES = {
    "x": "the mean to P.mu",
    "F": "the transition to A or f",
    "H": "the sensor to C or h",
}
_HALVES = ("predict", "update")
# If one of these is overridden, a series must call them step by step.
STEP_METHODS = ("bayes", *_HALVES, "posterior", "evidence_log")

IMPOSSIBLE = (
    "{} is impossible under the model: it differs from a value predicted without variance, "
    "or is too far off for its density to be represented"
)
OVERFLOW = "the state overflowed{}: the model is unstable or its numbers are too large"
_SHARED = (
    "this GaussPdf is also the posterior of another filter, whose steps change it. Give each "
    "filter a new GaussPdf, and copy a filter with copy.deepcopy"
)


class ImpossibleError(ValueError):
    """The model gives an observation no density."""


class Innovation(NamedTuple):
    """How an observation compares with its prediction, from `GaussianFilter.innovation_of`."""

    value: Array
    """The observation less its prediction, shape (j,); NaN where it is missing."""
    cov: Array
    """Shape (j, j)."""
    nis: float
    """The squared Mahalanobis distance, over the outputs that are not missing."""
    log_likelihood: float
    """-inf, and `nis` is inf, if the model rules the observation out."""


class GaussianFilter(Filter):
    """Base of the filters whose posterior is a `GaussPdf`.

    Attributes
    ----------
    n, j : int
        The numbers of states and of outputs.
    P : GaussPdf
        The posterior: the ``state_pdf`` object that the filter was given.
    S : GaussPdf
        The density that was predicted for the latest observation. Until a step has one, as after
        `predict`, it follows the present posterior and model.
    """

    __slots__ = (
        "_P", "_S", "_attributes", "_built_in", "_condition", "_is_outlier", "_j",
        "_log_likelihood", "_n", "_nis_limits", "_observed", "_observed_angles", "_other_sensor",
        "_recorded", "_state_angles", "_unclaimed", "_unobserved",
    )  # fmt: skip

    def _set_densities(self, state_pdf: GaussPdf, j: int) -> None:
        self._P = _as_state(state_pdf)
        self._attributes = vars(self)
        for cls in type(self).__mro__:
            if cls.__module__.startswith("pybayes.filters."):
                self._built_in: Any = cls
                break
        self._n, self._j = len(self._P._mean.checked()), j
        self._S, self._observed = blank_outputs(j)
        self._log_likelihood = 0.0
        self._state_angles = self._observed_angles = NO_ANGLES
        self._unobserved, self._other_sensor, self._unclaimed = True, False, False
        self._condition: Any = None
        # These are set only while a series is gated or smoothed step by step.
        self._nis_limits: Any = None
        self._is_outlier: bool | None = None
        self._recorded: Any = None

    def _claim(self) -> None:
        """Take `P` for this filter's own, and warn if another holds it or has moved it."""
        P = self._P
        mean, cov, claim = P._mean.checked(), P._cov.checked(), P._owner
        if claim is not None:
            owner = claim[0]()
            moved = not (_numpy.same(mean, claim[1]) and _numpy.same(cov, claim[2]))
            if owner is not self and (moved or (owner is not None and owner._P is P)):
                warn(_SHARED)
        if self._unclaimed:  # it has just been stepped
            mean = arrays.NOTHING
        P._owner, self._unclaimed = (weakref.ref(self), mean, cov), False
        P._angles = self._state_angles

    def _mark(self, unobserved: bool, other_sensor: bool, cond: Any) -> None:
        """End a step, noting whether it still lacks an observation, and whose it has taken."""
        self._unobserved, self._other_sensor = unobserved, other_sensor
        if cond is not None:
            self._condition = _numpy.copied(arrays.as_floats(cond, "cond"))
        elif not other_sensor:
            self._condition = None
        if self._recorded is not None and self._recorded.closed:
            self._recorded.updated = self._P._cov.snapshot
        if self._unclaimed:
            self._claim()
        if self._attributes and type(self) is self._built_in:
            for name in sorted(_FILTERPY_NAMES.keys() & self._attributes.keys()):
                warn(f"the filter ignores its attribute {name}: assign {_FILTERPY_NAMES[name]}")

    @property
    def n(self) -> int:
        """The number of states."""
        return self._n

    @property
    def j(self) -> int:
        """The number of outputs."""
        return self._j

    @property
    def P(self) -> GaussPdf:
        """The posterior; assign a `GaussPdf` of n states to start afresh."""
        return self._P

    @P.setter
    def P(self, value: GaussPdf) -> None:
        if not isinstance(value, GaussPdf):
            kind = type(value).__name__
            raise TypeError(f"P must be a GaussPdf, got {kind}; the state's covariance is P.R")
        arrays.check_shape(value.mu, (self._n,), "the mean of P")
        self._P, self._unclaimed = value, False
        self._claim()

    @property
    def S(self) -> GaussPdf:
        """The density that was predicted for the latest observation."""
        self._forecast()
        self._S._angles = self._observed_angles
        return self._S

    @property
    def innovation(self) -> Array:
        """The latest observation less its prediction, NaN where it was missing."""
        return self._residual(self._observed.snapshot)

    @property
    def nis(self) -> float:
        """The normalised innovation squared, v' S^-1 v, over the latest observed outputs.

        If the model is right it is chi-square, with one degree of freedom for each of them.
        """
        v, root = self._observed_part(self._observed.snapshot)
        return _linalg.squared_distance(v, root)

    def predict(self, cond: ArrayLike | None = None) -> None:
        """Move one step on without an observation: the first half of `bayes`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement predict()")

    def update(self, yt: ArrayLike, cond: ArrayLike | None = None) -> None:
        """Take in an observation of the present step: the second half of `bayes`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement update()")

    def posterior(self) -> GaussPdf:
        return self._P

    def evidence_log(self, yt: ArrayLike) -> float:
        """Return the log density of `yt` under `S`.

        After another sensor's `update`, any value but the one that it took in is read as the next
        observation of the filter's own sensor, if it has that size.
        """
        size = len(self._observed.snapshot)
        if self._other_sensor and arrays.as_floats(yt, "yt").size == self._j:
            size = self._j
        y = arrays.as_observation(yt, size, "yt")
        if _numpy.same(y, self._observed.snapshot):
            # The step's own figure, which holds where S is too ill-conditioned to factor.
            return self._latest_log_likelihood()
        if self._other_sensor and size == self._j:
            return self.innovation_of(y).log_likelihood
        return self._predictive_log(y)

    def innovation_of(
        self, yt: ArrayLike, cond: ArrayLike | None = None, **sensor: Any
    ) -> Innovation:
        """Compare `yt` with the present state as `update` would, but change nothing.

        It takes the arguments of `update`, so any sensor's observation can be gated. `cond` is by
        default that of the latest step. A subclass's own `update` is not called.
        """
        cond = self._condition if cond is None else cond
        checkpoint, recorded, self._recorded = self._checkpoint(), self._recorded, None
        try:
            self._built_in.update(self, yt, cond, **sensor)
            value, nis, log_likelihood = self.innovation, self.nis, self._latest_log_likelihood()
            return Innovation(value, self._S.covariance(), nis, log_likelihood)
        except ImpossibleError:
            y = arrays.as_floats(yt, "yt").flatten()
            self._built_in.update(self, y * np.nan, cond, **sensor)
            return Innovation(self._residual(y), self._S.covariance(), np.inf, -np.inf)
        finally:
            self._roll_back(checkpoint)
            self._recorded = recorded

    def run(
        self, ys: ArrayLike, conds: ArrayLike | None = None, *, gate: float | None = None
    ) -> Estimates:
        """Filter a series, leaving the filter where one `bayes` call a step would.

        The filter's present state is the prior, on the step before ``ys[0]``.

        Parameters
        ----------
        ys : array_like, (T, j) or (T,)
            Observations, NaN where missing.
        conds : array_like, (T, k) or (T,), optional
            The condition of each step.
        gate : float, optional
            A probability, such as 0.999. An observation whose `nis` is above that quantile of its
            chi-square distribution counts as missing, and is marked in `Estimates.rejected`.
        """
        return self._run_by_steps(ys, conds, False, gate)

    def smooth(
        self, ys: ArrayLike, conds: ArrayLike | None = None, *, gate: float | None = None
    ) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`."""
        return self._run_by_steps(ys, conds, True, gate)

    def _latest_log_likelihood(self) -> float:
        return self._log_likelihood

    def _predictive_log(self, y: Array) -> float:
        v, root = self._observed_part(y)
        mean = self._S._mean.checked()
        if len(v) < len(y):
            mean = mean[y == y]
        return _linalg.gauss_log_density(_nonlinear.wrapped_sum(mean, 1, v, NO_ANGLES), mean, root)

    def _forecast(self) -> None:
        """Work out S afresh if the step has no observation yet."""

    def _overrides(self, names: tuple[str, ...]) -> bool:
        """`overrides` against the nearest built-in class."""
        if type(self) is self._built_in and not self._attributes:  # a call would show in a step
            return False
        return overrides(self, self._built_in, names)

    def _by_halves(self) -> bool:
        """Whether `bayes` has to call `predict` and `update`, rather than do both at once."""
        watched = self._nis_limits is not None or self._recorded is not None
        return watched or self._overrides(_HALVES)

    def _step_by_halves(self, yt: ArrayLike, cond: ArrayLike | None) -> None:
        untyped: Any = self  # so that an override is called with these arguments alone
        checkpoint = self._checkpoint()
        try:
            untyped.predict(cond)
            self._record_edits(cond)
            if self._nis_limits is not None:
                y = arrays.as_observation(yt, self._j, "yt")
                limit = self._nis_limits[np.count_nonzero(y == y)]
                self._is_outlier = bool(self.innovation_of(y, cond).nis > limit)
                yt = y * np.nan if self._is_outlier else y
            untyped.update(yt, cond)
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _run_by_steps(
        self, ys: Any, conds: Any, smooth: bool = False, gate: Any = None, first: int = 0
    ) -> Estimates:
        """`run` or `smooth` through the public methods, all or nothing; `first` numbers ys[0]."""
        series, checkpoint = arrays.as_series(ys, self._j, "ys"), self._checkpoint()
        out, transitions = blank_estimates(len(series), self.posterior().shape()), []
        rejected, t = np.zeros(len(series), bool), -1
        try:
            if gate is not None:
                self._nis_limits, out.rejected = gate_limits(gate, self._j), rejected
            if smooth:
                self._start_recording()
            for t, cond in step_through(self, series, conds, out):
                if gate is not None:
                    if self._is_outlier is None:
                        raise TypeError(f"to gate, {type(self).__name__} must call super().bayes()")
                    rejected[t], self._is_outlier = self._is_outlier, None
                if smooth:
                    transitions.append(self._finish_recording(cond))
                    self._start_recording()
            if gate is not None:
                check_rejections(rejected, series)
        except BaseException as failure:
            self._roll_back(checkpoint)
            is_numerical = isinstance(failure, (ImpossibleError, FloatingPointError))
            if is_numerical and "at step" not in str(failure):
                name_step(failure, f"at ys[{first + t + 1}]")
            raise
        finally:
            self._nis_limits = self._is_outlier = self._recorded = None
        out.log_likelihoods[rejected] = 0
        smooth_filtered(transitions, out.means, out.covs, self._state_angles)
        return out

    def _start_recording(self) -> None:
        self._recorded = Transition(self._P._mean.checked(), self._P._cov.checked())

    def _finish_recording(self, cond: Any) -> Transition:
        if self._recorded.A is None:
            self._record_unseen_predict(cond, True)
        transition, self._recorded = self._recorded, None
        return transition

    def _record_predict(self, A: Array, Q: Array, cov_before: Array) -> None:
        """For a built-in `predict` to call once it has written the posterior."""
        if self._recorded is not None:
            if self._recorded.closed:
                raise TypeError(f"to smooth, {type(self).__name__} must predict before it updates")
            self._recorded.predict(A, Q, cov_before, self._P._mean.snapshot, self._P._cov.snapshot)

    def _record_update(self) -> None:
        """For a built-in `update` to call before it writes the posterior."""
        if self._recorded is not None:
            self._record_edits(None)
            self._recorded.closed = True

    def _record_edits(self, cond: Any) -> None:
        if self._recorded is not None and not self._recorded.closed:
            if self._recorded.A is None:
                self._record_unseen_predict(cond, False)
            self._recorded.edit(self._P._mean.checked(), self._P._cov.checked())

    def _record_unseen_predict(self, cond: Any, updated: bool) -> None:
        """Record the transition of a subclass that has not called the built-in `predict`."""
        raise TypeError(f"to smooth, {type(self).__name__} must call predict() once a step")

    def _checkpoint(self) -> tuple[Any, ...]:
        """All that a step changes, for `_roll_back`; it can be pickled together with the filter.

        Holding a snapshot keeps it as it is.
        """
        values = []
        for tracked in (self._P._mean, self._P._cov, self._S._mean, self._S._cov):
            values.append((tracked.lent, tracked.snapshot))
        objects = self._P, self._S, self._observed.snapshot, self._observed_angles
        marks = self._unobserved, self._other_sensor, self._condition
        return objects, marks, self._latest_log_likelihood(), values

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        objects, marks, self._log_likelihood, values = checkpoint
        self._P, self._S, observed, self._observed_angles = objects
        self._unobserved, self._other_sensor, self._condition = marks
        self._observed.track(None, observed)
        for i, tracked in enumerate((self._P._mean, self._P._cov, self._S._mean, self._S._cov)):
            tracked.track(values[i][0], values[i][1])

    def _residual(self, y: Array) -> Array:
        self._forecast()
        return _nonlinear.wrapped_sum(y, -1, self._S._mean.checked(), self._observed_angles)

    def _observed_part(self, y: Array) -> tuple[Array, Array]:
        """The residual of `y` and the root of its covariance, without the missing outputs."""
        v = self._residual(y)
        if _numpy.all_finite(y):
            return v, self._S._cov.root()
        seen = y == y
        return v[seen], _linalg.cholesky(self._S._cov.checked()[np.ix_(seen, seen)].copy())

    def __copy__(self) -> GaussianFilter:
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__())
        self._share_with(twin)
        return twin

    def _share_with(self, twin: GaussianFilter) -> None:
        """Let the first of the two that steps claim the posterior, so that the second warns."""
        twin._unclaimed = self._unclaimed = True
        self._P._owner = None

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "P": self._P,
            "S": self._S,
            "j": self._j,
            "observed": self._observed.snapshot,
            "log_likelihood": self._latest_log_likelihood(),
            "state_angles": self._state_angles.tolist(),
            "observed_angles": self._observed_angles.tolist(),
            "marks": (self._unobserved, self._other_sensor, self._condition),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_densities(state["P"], state["j"])
        self._S, self._observed = state["S"], blank_outputs(len(state["observed"]))[1]
        self._observed.overwrite(state["observed"])
        self._log_likelihood = state["log_likelihood"]
        self._state_angles = arrays.as_index(state["state_angles"], self._n, "state_angles")
        self._observed_angles = np.array(state["observed_angles"], np.intp)
        marks = state.get("marks", (False, False, None))
        self._unobserved, self._other_sensor, self._condition = marks
        if self._P._owner is None:
            self._claim()


def gate_limits(gate: float, j: int) -> Array:
    """The largest NIS that passes a gate, for each number of observed outputs from 0 to `j`."""
    from scipy.special import chdtri

    probability = arrays.as_number(gate, "gate")
    if not 0.5 <= probability <= 1:
        raise ValueError(
            f"gate must be the probability that a sound observation passes, such as 0.999; "
            f"got {probability}"
        )
    return np.append(np.inf, chdtri(np.arange(1, j + 1), 1 - probability))


def check_rejections(rejected: Any, series: Array) -> None:
    """Warn if a gate has shut out the end of a series: the filter has lost its track for good."""
    passed = np.flatnonzero(~(rejected | np.isnan(series).all(axis=1)))
    lost = np.flatnonzero(rejected)
    lost = lost[lost > passed.max(initial=-1)]
    if len(lost) >= _LOST:
        warn(
            f"the gate rejected every observation from ys[{lost[0]}] on, so the estimates there "
            f"are mere predictions. Widen the prior, Q or R, or restart the filter at that step"
        )


def log_likelihood(filt: GaussianFilter, ys: ArrayLike, conds: ArrayLike | None) -> float:
    """Run a filter for the log-likelihood of a series, and put it back as it was."""
    checkpoint = filt._checkpoint()
    try:
        return float(filt.run(ys, conds).log_likelihoods.sum())
    finally:
        filt._roll_back(checkpoint)


def blank_outputs(j: int) -> tuple[GaussPdf, Tracked]:
    """Room for the predicted density of `j` outputs, and for their observed values."""
    observed, missing = Tracked(), np.empty(j)
    missing.fill(np.nan)
    observed.track(None, missing)
    return GaussPdf(np.zeros(j), np.zeros((j, j))), observed


def _as_state(pdf: Any) -> GaussPdf:
    if not isinstance(pdf, GaussPdf):
        raise TypeError(f"state_pdf must be a GaussPdf, got {type(pdf).__name__}")
    return pdf
