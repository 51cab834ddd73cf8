"""The interacting multiple model filter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.filters._smoother as _smoother
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._linearized as _linearized
import pybayes.wrappers._nonlinear as _nonlinear
import pybayes.wrappers._numpy as _numpy
from pybayes._core.errors import name_step
from pybayes._core.state import TrackedArray
from pybayes._core.types import Array
from pybayes.filters._record import Modes, Record, as_conds, blank_record, estimates
from pybayes.filters.base import Estimates
from pybayes.filters.gaussian import (
    NO_ANGLES,
    OVERFLOW,
    STEP_METHODS,
    GaussianFilter,
    ImpossibleError,
    blank_outputs,
)
from pybayes.filters.kalman import KalmanFilter
from pybayes.filters.nonlinear import NonlinearFilter
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._linalg import SLACK


class _Probabilities(TrackedArray):
    """A vector that sums to 1, or a matrix of such rows."""

    def check(self, value: Array) -> None:
        if (value < 0).any():
            raise ValueError(f"{self.name} must not be negative, got {value.min()}")
        sums = value.sum(axis=-1)
        if (np.abs(sums - 1) > SLACK).any():
            label = self.name if value.ndim == 1 else f"each row of {self.name}"
            raise ValueError(f"{label} must sum to 1, got {sums}")


class IMMFilter(GaussianFilter):
    """A bank of Gaussian filters, for a system that switches among their models.

    Each step starts every filter from the mixture of the modes that may lead to it, steps it, and
    weighs it by how well it predicted the observation (Blom and Bar-Shalom). It predicts and then
    updates, so the filters' states and `mode_probs` are those of the step before the first
    observation.

    Parameters
    ----------
    filters : sequence of GaussianFilter
        One for each of K modes, of any kinds, with the same states and outputs. They are stepped
        in place, each with the same `cond`. A coordinate that any of them takes for an angle is
        mixed as one.
    transition_probs : array_like, (K, K)
        Entry (i, k) is the probability of going from mode i to mode k in a step.
    mode_probs : array_like, (K,)

    Attributes
    ----------
    filters : tuple of GaussianFilter
    transition_probs, mode_probs : ndarray
        Either may be replaced or edited in place between steps.
    P, S : GaussPdf
        The Gaussians with the moments of the mixtures; `evidence_log` uses the mixture itself.
        If `P` is changed, the next step starts every mode from it.

    Examples
    --------
    >>> def level(variance):
    ...     prior = pb.GaussPdf([0], [[1]])
    ...     return pb.KalmanFilter([[1]], C=[[1]], Q=[[variance]], R=[[1]], state_pdf=prior)
    >>> imm = pb.IMMFilter([level(0.01), level(100)], [[0.95, 0.05], [0.5, 0.5]], [1, 0])
    >>> _ = imm.run([0.3, -0.4, 9.8])
    >>> imm.mode_probs.round(3)
    array([0., 1.])
    """

    __slots__ = (
        "_filters", "_merged", "_pending", "_prior_probs", "_probs", "_transition",
    )  # fmt: skip

    def __init__(
        self, filters: Iterable[GaussianFilter], transition_probs: ArrayLike, mode_probs: ArrayLike
    ) -> None:
        self._set_modes(filters, transition_probs, mode_probs)
        self._start()
        self._claim()

    def _start(self) -> None:
        first = self._filters[0]
        prior = GaussPdf(first._P.mean(), first._P.covariance(), first._P.rv)
        self._set_densities(prior, first._j)
        self._state_angles = _angles_of(self._filters, True)
        self._prior_probs = self._probs.checked()
        self._summarise()

    def _set_modes(self, filters: Any, transition_probs: Any, mode_probs: Any) -> None:
        self._filters = _as_filters(filters)
        count = len(self._filters)
        self._transition = _Probabilities(transition_probs, (count, count), "transition_probs")
        self._probs = _Probabilities(mode_probs, (count,), "mode_probs")

    @property
    def filters(self) -> tuple[GaussianFilter, ...]:
        """The filter of each mode."""
        return self._filters

    @property
    def transition_probs(self) -> Array:
        """Entry (i, k) is the probability of going from mode i to mode k, shape (K, K)."""
        return self._transition.array

    @transition_probs.setter
    def transition_probs(self, value: ArrayLike) -> None:
        self._transition.assign(value)

    @property
    def mode_probs(self) -> Array:
        """The present probability of each mode, shape (K,)."""
        return self._probs.array

    @mode_probs.setter
    def mode_probs(self, value: ArrayLike) -> None:
        self._probs.assign(value)

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        if self._by_halves():
            self._step_by_halves(yt, cond)
        else:
            self._advance("bayes", (arrays.as_observation(yt, self._j, "yt"), cond), {})
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        if self._recorded is None:
            self._advance("predict", (cond,), {})
            return
        mean, cov = self._P._mean.checked(), self._P._cov.checked()
        starts: list[tuple[Array, Array]] = []
        transitions = []
        try:
            self._advance("predict", (cond,), {}, starts)
            for mode in self._filters:
                transitions.append(mode._finish_recording(cond))
        finally:
            for mode in self._filters:
                mode._recorded = None
        A, Q = _smoother.merged_transition(
            transitions, self._prior_probs, starts, (mean, cov),
            (self._P._mean.snapshot, self._P._cov.snapshot), self._state_angles,
        )  # fmt: skip
        self._record_predict(A, Q, cov)

    def update(
        self, yt: ArrayLike, cond: ArrayLike | None = None, sensor: Mapping[str, Any] | None = None
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        `sensor` holds further arguments for each filter's `update`, such as ``{"C": C, "R": R}``.
        """
        self._record_update()
        self._advance("update", (yt, cond), {} if sensor is None else dict(sensor))

    def run(
        self, ys: ArrayLike, conds: ArrayLike | None = None, *, gate: float | None = None
    ) -> Estimates:
        if not self._can_sweep():
            return self._run_by_steps(ys, conds, False, gate)
        series = arrays.as_series(ys, self._j, "ys")
        steps, controls = len(series), as_conds(conds, len(series))
        record, checkpoint = blank_record(steps, self._n, self._j, False, gate), self._checkpoint()
        t = 0
        try:
            # The kernel takes all but the first step, which checks the model, the last, which
            # leaves the filters' reports, and any that is out of the ordinary.
            while t < steps:
                cond = None if controls is None else controls[t : t + 1]
                out = self._run_by_steps(series[t : t + 1], cond, False, gate, t)
                record.means[t], record.covs[t], record.log_likelihoods[t] = [x[0] for x in out]
                record.rejected[t] = out.rejected is not None and out.rejected[0]
                t = self._sweep(series, controls, record, t + 1) if t + 2 < steps else t + 1
            return estimates(record, series, arrays.NOTHING, self._state_angles, gate is not None)
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _can_sweep(self) -> bool:
        """Whether a step runs none of the user's Python, and the kernel knows every mode."""
        if self._by_halves() or self._overrides((*STEP_METHODS, "transition_probs")):
            return False
        for mode in self._filters:
            if isinstance(mode, NonlinearFilter):
                nonlinear = mode
                if nonlinear._is_customised() or not nonlinear._is_compiled():
                    return False
            elif type(mode) is not KalmanFilter or mode.k or mode._overrides(STEP_METHODS):
                return False
        return True

    def _sweep(self, series: Array, conds: Any, record: Record, start: int) -> int:
        """Take steps in the kernel from `start` on, and return the first that it has left."""
        stop, modes = len(series) - 1, []
        for mode in self._filters:
            if isinstance(mode, NonlinearFilter):
                nonlinear = mode
                modes.append(nonlinear._as_mode(stop - start, conds is not None))
            else:
                modes.append(_linear_mode(mode))
        means, covs = map(np.array, self._moments(True))
        mixture = Modes(
            self._transition.checked(), self._probs.checked().copy(), means, covs,
            self._state_angles, _angles_of(self._filters, False), np.array([start, 0], np.intp),
        )  # fmt: skip
        try:
            _linearized.advance_mixture(mixture, modes, series, conds, record, start, stop)
        except Exception as failure:
            t, k = mixture.reached.tolist()
            if isinstance(self._filters[k], NonlinearFilter):
                nonlinear = self._filters[k]
                name_step(failure, f"in filters[{k}]: at step {nonlinear._steps + t - start}")
            raise
        t = int(mixture.reached[0])
        for k, mode in enumerate(self._filters):
            _restart(mode, mixture.means[k], mixture.covs[k])
            if isinstance(mode, NonlinearFilter):
                nonlinear = mode
                nonlinear._steps += t - start
        self._probs.overwrite(mixture.probs)
        self._summarise()
        return t

    def smooth(
        self, ys: ArrayLike, conds: ArrayLike | None = None, *, gate: float | None = None
    ) -> Estimates:
        """Not supported: the filter forgets which sequence of modes led to each state."""
        raise NotImplementedError("IMMFilter has no smoother: use run(), or smooth with one mode")

    def _advance(
        self, method: str, arguments: tuple[Any, ...], sensor: dict[str, Any], starts: Any = None
    ) -> None:
        """Call one method of every filter; all of it happens, or none.

        Given a list for `starts`, it adds each mode's mixed prior and has the mode record its step.
        """
        checkpoint = self._checkpoint()
        try:
            self._take_edits()
            self._prior_probs = self._probs.checked() if method == "update" else self._mix()
            logs = []
            for mode in self._filters:
                if starts is not None:
                    starts.append((mode._P._mean.checked(), mode._P._cov.checked()))
                    mode._start_recording()
                try:
                    getattr(mode, method)(*arguments, **sensor)
                    logs.append(0.0 if method == "predict" else mode.evidence_log(arguments[0]))
                except Exception as failure:
                    name_step(failure, f"in filters[{len(logs)}]")
                    raise
            probs, score = _nonlinear.reweigh(self._prior_probs, logs)
            if not score > -np.inf:
                raise ImpossibleError("yt is impossible under every mode")
            self._probs.overwrite(probs)
            self._summarise()
            self._observe(None if method == "predict" else arguments[0], score)
            unobserved = not sensor and _nonlinear.all_missing(self._observed.snapshot)
            self._mark(unobserved, bool(sensor), arguments[len(arguments) - 1])
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _is_edited(self) -> bool:
        mean, cov = self._P._mean.checked(), self._P._cov.checked()
        return not (_numpy.same(mean, self._merged[0]) and _numpy.same(cov, self._merged[1]))

    def _take_edits(self) -> None:
        if self._is_edited():
            for mode in self._filters:
                _restart(mode, self._P._mean.snapshot, self._P._cov.snapshot)

    def _mix(self) -> Array:
        """Start each filter from its mixture, and return the predicted mode probabilities."""
        transition = self._transition
        if self._overrides(("transition_probs",)):
            shape = transition.snapshot.shape
            transition = _Probabilities(self.transition_probs, shape, "transition_probs")
        probs, weights = _nonlinear.mixing_weights(self._probs.checked(), transition.checked())
        means, covs = self._moments(True)
        for k, mode in enumerate(self._filters):
            row = _densities.get_row(weights, k)
            mean, cov = _nonlinear.merge(row, means, covs, self._state_angles)
            _restart(mode, mean, cov)
        return probs

    def _moments(self, of_state: bool) -> tuple[list[Array], list[Array]]:
        means, covs = [], []
        for mode in self._filters:
            pdf = mode._P if of_state else mode._S
            means.append(pdf._mean.checked())
            covs.append(pdf._cov.checked())
        return means, covs

    def _summarise(self) -> None:
        means, covs = self._moments(True)
        self._merged = _nonlinear.merge(self._probs.checked(), means, covs, self._state_angles)
        _restart(self, self._merged[0], self._merged[1])
        self._pending = True

    def _observe(self, yt: Any, score: float) -> None:
        first = self._filters[0]
        j = len(first._observed.snapshot)
        y = np.full(j, np.nan) if yt is None else arrays.as_observation(yt, j, "yt")
        if j != len(self._observed.snapshot):
            self._S, self._observed = blank_outputs(j)
        self._observed.overwrite(y)
        self._log_likelihood = 0.0 if _nonlinear.all_missing(y) else score

    def _forecast(self) -> None:
        if self._pending or self._unobserved:
            self._consult(None)

    def _predictive_log(self, y: Array) -> float:
        return self._consult(y)

    def _consult(self, y: Any) -> float:
        """Return the mixture's log density at `y`, or for None bring S up to date.

        Until the step has an observation, edits count as they would for `update`.
        """
        probs = self._probs.checked() if self._unobserved else self._prior_probs
        checkpoint = self._checkpoint() if self._unobserved and self._is_edited() else None
        try:
            if checkpoint is not None:
                self._take_edits()
            if y is not None:
                logs = [mode.evidence_log(y) for mode in self._filters]
                return _nonlinear.reweigh(probs, logs)[1]
            for mode in self._filters:
                mode._forecast()
            angles = _angles_of(self._filters, False)
            means, covs = self._moments(False)
            mean, cov = _nonlinear.merge(probs, means, covs, angles)
        finally:
            if checkpoint is not None:
                self._roll_back(checkpoint)
        self._S._mean.overwrite(mean)
        self._S._cov.overwrite(cov)
        self._observed_angles, self._pending = angles, False
        return 0.0

    def _checkpoint(self) -> tuple[Any, ...]:
        modes = []
        for mode in self._filters:
            modes.append(mode._checkpoint())
        probs = self._probs
        own = probs.lent, probs.snapshot, self._prior_probs, self._merged, self._pending
        return GaussianFilter._checkpoint(self), modes, own

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        GaussianFilter._roll_back(self, checkpoint[0])
        for k, mode in enumerate(self._filters):
            mode._roll_back(checkpoint[1][k])
        array, snapshot, self._prior_probs, self._merged, self._pending = checkpoint[2]
        self._probs.track(array, snapshot)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "filters": self._filters,
            "transition_probs": self._transition.array,
            "mode_probs": self.mode_probs,
            "latest": {"prior_probs": self._prior_probs, "merged": self._merged},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_modes(state["filters"], state["transition_probs"], state["mode_probs"])
        super().__setstate__(state)
        self._prior_probs, self._merged = state["latest"]["prior_probs"], state["latest"]["merged"]
        self._pending = True
        if "marks" not in state:  # as release 1.0 saved it
            self._mark(_nonlinear.all_missing(self._observed.snapshot), False, None)


def _restart(target: GaussianFilter, mean: Array, cov: Array) -> None:
    if not _numpy.all_finite(cov):
        raise FloatingPointError(OVERFLOW.format(""))
    target._P._mean.overwrite(mean)
    target._P._cov.overwrite(cov)


def _linear_mode(kalman: Any) -> tuple[Any, ...]:
    A, Q, C, R = [np.array(M, order="C") for M in (kalman.A, kalman.Q, kalman.C, kalman.R)]
    stepper = _linearized.Stepper(kalman.n, kalman.j, NO_ANGLES, None)
    return stepper, (A, None, Q, NO_ANGLES), (C, None, R, NO_ANGLES)


def _angles_of(filters: tuple[GaussianFilter, ...], of_state: bool) -> Any:
    angles = []
    for mode in filters:
        angles.append(mode._state_angles if of_state else mode._observed_angles)
    return np.unique(np.concatenate(angles))


def _as_filters(value: Any) -> tuple[GaussianFilter, ...]:
    if not isinstance(value, Iterable):
        raise TypeError(f"filters must be a sequence of filters, got {type(value).__name__}")
    filters = tuple(value)
    arrays.as_count(len(filters), 1, "the number of filters")
    for k, mode in enumerate(filters):
        if not isinstance(mode, GaussianFilter):
            raise TypeError(f"filters[{k}] must be a Gaussian filter, got {type(mode).__name__}")
        if not mode.j:
            raise ValueError(f"filters[{k}] does not know its number of outputs; give it obs_size")
        if (mode.n, mode.j) != (filters[0].n, filters[0].j):
            raise ValueError(
                f"filters[{k}] has {mode.n} states and {mode.j} outputs, "
                f"but filters[0] has {filters[0].n} and {filters[0].j}"
            )
        for earlier in range(k):
            if mode.P is filters[earlier].P:
                raise ValueError(
                    f"filters[{earlier}] and filters[{k}] share one state_pdf; give each its own"
                )
    return filters
