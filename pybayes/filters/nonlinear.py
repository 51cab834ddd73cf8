"""What the extended and the unscented filter share: all but how they linearise a function."""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._linearized as _linearized
from pybayes._core.arrays import PerStep
from pybayes._core.callbacks import Function
from pybayes._core.errors import name_step
from pybayes._core.types import Array
from pybayes.filters._record import as_conds, blank_record, estimates
from pybayes.filters._term import Term, count_outputs
from pybayes.filters.base import Estimates
from pybayes.filters.gaussian import (
    IMPOSSIBLE,
    NO_ANGLES,
    OVERFLOW,
    STEP_METHODS,
    GaussianFilter,
    ImpossibleError,
    blank_outputs,
)
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._linearized import Stepper

TermLike: TypeAlias = "Function | ArrayLike | PerStep"

# A model is a list of six terms: three for the transition, then three for the sensor.
_TERMS = ("f", "f_jacobian", "Q", "h", "h_jacobian", "R")
_TRANSITION, _SENSOR = 0, 3


class NonlinearFilter(GaussianFilter):
    """Base of the filters that linearise f and h; `ExtendedKalmanFilter` gives the arguments."""

    __slots__ = (
        "_names", "_overriding", "_scaling", "_sensor_angles", "_steppers", "_steps", "_terms",
    )  # fmt: skip

    def _set_model(self, given: dict[str, Any], state_pdf: GaussPdf) -> None:
        """Take the constructor's arguments, or a saved state, by name."""
        self._set_densities(state_pdf, 1)
        self._names = tuple([name for name in _TERMS if name in given])
        self._state_angles = _as_angles(given["state_angles"], self._n, "state_angles")
        self._scaling: Any = None
        self._steppers: dict[int, Stepper] = {}  # by number of outputs
        self._steps = j = 0
        vectorized = bool(given["vectorized"])
        if given.get("obs_size") is not None:
            j = arrays.as_count(given["obs_size"], 1, "obs_size")
        else:
            try:
                j = count_outputs(given, self._P._mean.checked(), None, vectorized)
            except Exception:
                if not callable(given["R"]):
                    raise
                # It may only be undefined at the prior. A step asks again, and shows any error.
        values = [given.get(name) for name in _TERMS]
        self._set_terms(values, given.get("starts", [0] * 6), vectorized, given["obs_angles"], j)

    def _set_terms(
        self, values: list[Any], starts: Any, vectorized: bool, angles: Any, j: int
    ) -> None:
        """While `j` is 0, the number of outputs is left for the first condition to show."""
        terms = []
        for i, name in enumerate(_TERMS):
            rows, value = self._n if i < _SENSOR else max(j, 1), values[i]
            if value is None and name in ("f", "h", "Q", "R") and self._overrides((name,)):
                value = _overridden
            shape = rows, rows if name == "R" else self._n
            terms.append(Term(name, value, shape, vectorized, starts[i]))
        angles = _as_angles(angles, j or sys.maxsize, "obs_angles")
        self._terms, self._overriding, self._sensor_angles, self._j = terms, terms[:], angles, j
        if j and not self._other_sensor:
            self._S, self._observed = blank_outputs(j)
            self._observed_angles = angles

    def _find_outputs(self, cond: Any, changes: dict[str, Any]) -> None:
        values = [changes.get(term.name, term.value()) for term in self._terms]
        starts = [self._steps if term.name in changes else term.start for term in self._terms]
        given = {**{name: getattr(self, name) for name in self._names}, **changes}
        vectorized = self._terms[0].vectorized
        j = count_outputs(given, self._P._mean.checked(), cond, vectorized)
        if not (j or changes):
            raise ValueError(
                "R and h do not show the number of outputs unless they can be called from Python "
                "with the cond they require; give the filter obs_size"
            )
        self._set_terms(values, starts, vectorized, self._sensor_angles, j)

    def _assign(self, name: str, value: Any) -> None:
        i = _TERMS.index(name)
        if self._j or i < _SENSOR:
            term = self._terms[i]
            self._terms[i] = term.replaced(value, self._steps)
        else:
            self._find_outputs(None, {name: value})

    @property
    def f(self) -> Any:
        """The transition: a function, a matrix or a `PerStep`."""
        return self._terms[0].value()

    @f.setter
    def f(self, value: TermLike) -> None:
        self._assign("f", value)

    @property
    def Q(self) -> Any:
        """The covariance of the process noise: a matrix, a function or a `PerStep`."""
        return self._terms[2].value()

    @Q.setter
    def Q(self, value: TermLike) -> None:
        self._assign("Q", value)

    @property
    def h(self) -> Any:
        """The sensor: a function, a matrix or a `PerStep`."""
        return self._terms[3].value()

    @h.setter
    def h(self, value: TermLike) -> None:
        self._assign("h", value)

    @property
    def R(self) -> Any:
        """The covariance of the observation noise: a matrix, a function or a `PerStep`."""
        return self._terms[5].value()

    @R.setter
    def R(self, value: TermLike) -> None:
        self._assign("R", value)

    @property
    def _starts(self) -> Any:
        """The step at which each term was assigned, for a smoother that goes back in time."""
        return np.array([term.start for term in self._terms])

    @_starts.setter
    def _starts(self, starts: Any) -> None:
        for term, start in zip(self._terms, starts, strict=True):
            term.start = int(start)

    def _model(self) -> list[Term]:
        """The terms in force: the stored ones, but for those that a subclass overrides."""
        if not self._overrides(self._names):
            return self._terms
        model = self._terms[:]
        for i, term in enumerate(self._terms):
            if term.name in self._names:
                value, latest = getattr(self, term.name), self._overriding[i]
                if not term.holds(value):
                    model[i] = latest if latest.holds(value) else term.replaced(value, 0)
        self._overriding = model
        return model

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        if not self._j:
            self._find_outputs(_as_cond(cond), {})
        if self._by_halves():
            self._step_by_halves(yt, cond)
        else:
            y = arrays.as_observation(yt, self._j, "yt")
            self._advance(True, y, _as_cond(cond), None, None, 0, 1)
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        self._advance(True, None, _as_cond(cond), None, None, 0, 1)

    def _update(self, yt: Any, cond: Any, h: Any, R: Any, angles: Any, jacobian: Any) -> None:
        cond, other = _as_cond(cond), None
        if h is None and (angles is not None or jacobian is not None):
            raise TypeError("obs_angles and h_jacobian describe another sensor, so they need its h")
        if not self._j and (h is None or R is None):
            self._find_outputs(cond, {})
        j = self._j
        if h is not None or R is not None:
            terms, step = self._model()[_SENSOR:], self._steps - 1
            if h is None:
                angles = self._sensor_angles
            else:
                vectorized, mean = terms[0].vectorized, self._P._mean.checked()
                if R is not None:
                    j = count_outputs({"h": h, "R": R}, mean, cond, vectorized) or np.size(yt)
                angles = NO_ANGLES if angles is None else _as_angles(angles, j, "obs_angles")
                terms[0] = Term("h", h, (j, self._n), vectorized, step)
                terms[1] = Term("h_jacobian", jacobian, (j, self._n), False, step)
            if R is not None:
                terms[2] = Term("R", R, (j, j), False, step)
            other = _half(terms, 0, step, 1, cond is not None, angles)
        y = arrays.as_observation(yt, j, "yt")
        self._record_update()
        self._advance(False, y, cond, other, None, 0, 1)

    def _take_stepper(self, j: int) -> Stepper:
        """It is put back after a success alone, so no failure or other thread can spoil it."""
        stepper = self._steppers.pop(j, None)
        return stepper or Stepper(self._n, j, self._state_angles, self._scaling)

    def _advance(
        self, predict: bool, ys: Any, conds: Any, other: Any, record: Any, start: int, stop: int
    ) -> None:
        """Take steps `start` to `stop`, updating if there are `ys`, by the `other` sensor if any.

        Nothing changes until all has worked.
        """
        j = max(self._j, 1) if other is None else len(ys)
        stepper, model = self._take_stepper(j), self._model()
        step, count, has_cond = self._steps - (not predict), stop - start, conds is not None
        transition, sensor = None, other
        try:
            if predict:
                transition = _half(model, _TRANSITION, step, count, has_cond, self._state_angles)
                if has_cond:
                    _check_cond_is_used(model)
            if ys is not None and other is None:
                sensor = _half(model, _SENSOR, step, count, has_cond, self._sensor_angles)
            status = stepper.advance(
                transition, sensor, ys, conds, self._P._mean.checked(), self._P._cov.checked(),
                other is not None, record, start, stop,
            )  # fmt: skip
            _raise_for(status)
        except Exception as failure:
            place = f"at step {max(step + stepper.completed, 0)}"
            if has_cond and conds.shape[-1] == 1 and "with a sequence" in str(failure):
                place += " (cond is a vector, so a number in it is cond[0])"
            name_step(failure, place)
            raise

        cov_before = None if self._recorded is None else self._P._cov.snapshot
        self._P._mean.overwrite(stepper.mean)
        self._P._cov.overwrite(stepper.cov)
        if predict and cov_before is not None:
            self._record_predict(stepper.A.copy(), stepper.Q.copy(), cov_before)
        if len(self._observed.snapshot) != j:
            self._S, self._observed = blank_outputs(j)
        self._observed.overwrite(stepper.y)
        if stepper.observed:
            self._S._mean.overwrite(stepper.y_mean)
            self._S._cov.overwrite(stepper.y_cov)
        self._observed_angles = self._sensor_angles if other is None else other[3]
        self._log_likelihood = stepper.log_likelihood
        self._steps += count if predict else 0
        cond = conds[stop - 1] if has_cond and record is not None else conds
        self._mark(not stepper.observed, other is not None, cond)
        self._steppers[j] = stepper

    def evidence_log(self, yt: ArrayLike) -> float:
        if not self._j and self._unobserved:
            self._forecast()
        return GaussianFilter.evidence_log(self, yt)

    def _forecast(self) -> None:
        if not self._unobserved:
            return
        cond = _as_cond(self._condition)
        if not self._j:
            self._find_outputs(cond, {})
        stepper, model, step = self._take_stepper(self._j), self._model(), self._steps - 1
        for term in model[_SENSOR:]:
            step = max(step, term.start if isinstance(term.value(), PerStep) else step)
        sensor = _half(model, _SENSOR, step, 1, cond is not None, self._sensor_angles)
        mean, cov = self._P._mean.checked(), self._P._cov.checked()
        _raise_for(stepper.advance(None, sensor, None, cond, mean, cov, True, None, 0, 1))
        if len(self._observed.snapshot) != self._j:
            self._S, self._observed = blank_outputs(self._j)
        self._S._mean.overwrite(stepper.y_mean)
        self._S._cov.overwrite(stepper.y_cov)
        self._observed_angles, self._steppers[self._j] = self._sensor_angles, stepper

    def run(
        self,
        ys: ArrayLike,
        conds: ArrayLike | None = None,
        *,
        gate: float | None = None,
        **terms: Any,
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
        **terms : PerStep, array_like or callable
            Any of ``f h Q R`` and the Jacobians, for this call only. Entry t of a `PerStep`
            transition leads up to observation t. Another f or h does not get the filter's Jacobian.
        """
        return self._run(ys, conds, False, gate, terms)

    def smooth(
        self,
        ys: ArrayLike,
        conds: ArrayLike | None = None,
        *,
        gate: float | None = None,
        **terms: Any,
    ) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`.

        This is the Rauch-Tung-Striebel smoother of the model as the filter linearised it, so it
        calls f and h no more often than `run` does.
        """
        return self._run(ys, conds, True, gate, terms)

    def _run(
        self, ys: Any, conds: Any, smooth: bool, gate: float | None, terms: dict[str, Any]
    ) -> Estimates:
        if not self._j:
            rows = as_conds(conds)
            self._find_outputs(None if rows is None else rows[0], {})
        series, own = arrays.as_series(ys, self._j, "ys"), self._terms
        given = {name: value for name, value in terms.items() if value is not None}
        if not given:
            return self._sweep(series, conds, smooth, gate)
        self._terms = self._terms_with(given, len(series))
        try:
            return self._sweep(series, conds, smooth, gate)
        finally:
            self._terms = own

    def _terms_with(self, given: dict[str, Any], steps: int) -> list[Term]:
        """The model with other values for some terms, for the next `steps` steps."""
        for name, value in given.items():
            if name not in self._names:
                known = " ".join(self._names)
                raise TypeError(f"unexpected argument {name!r}: the terms are {known}")
            if self._overrides((name,)):
                raise TypeError(f"{type(self).__name__} overrides {name}, so it takes none here")
            if isinstance(value, PerStep) and len(value) != steps:
                raise ValueError(f"{name} has values for {len(value)} steps, but ys has {steps}")
        terms = self._terms[:]
        for i, term in enumerate(self._terms):
            if term.name in given or term.name.removesuffix("_jacobian") in given:
                terms[i] = term.replaced(given.get(term.name), self._steps)
        return terms

    def _sweep(self, series: Array, conds: Any, smooth: bool, gate: float | None) -> Estimates:
        if self._is_customised():
            return self._run_by_steps(series, conds, smooth, gate)
        steps, stretch = len(series), len(series) if self._is_compiled() else 1
        conds, record = as_conds(conds, steps), blank_record(steps, self._n, self._j, smooth, gate)
        prior_cov, checkpoint = self._P._cov.checked(), self._checkpoint()
        try:
            for start in range(0, steps, max(stretch, 1)):
                self._advance(True, series, conds, None, record, start, start + stretch)
            return estimates(record, series, prior_cov, self._state_angles, gate is not None)
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _is_customised(self) -> bool:
        return self._overrides(STEP_METHODS + self._names) or self._by_halves()

    def _is_compiled(self) -> bool:
        """Whether no term is a Python function, which may read or edit the filter at any step."""
        return not any([term.is_python() for term in self._terms])

    def _as_mode(self, count: int, has_cond: bool) -> tuple[Any, ...]:
        """The model of the next `count` steps, as `_linearized.advance_mixture` takes it."""
        terms, step = self._terms, self._steps
        return (
            Stepper(self._n, self._j, self._state_angles, self._scaling),
            _half(terms, _TRANSITION, step, count, has_cond, self._state_angles),
            _half(terms, _SENSOR, step, count, has_cond, self._sensor_angles),
        )

    def _checkpoint(self) -> tuple[Any, ...]:
        return GaussianFilter._checkpoint(self), self._steps

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        GaussianFilter._roll_back(self, checkpoint[0])
        self._steps = checkpoint[1]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for term in self._terms:
            if term.name in self._names:
                state[term.name] = term.saved()
        return {
            **state,
            "j": max(self._j, 1),
            "obs_size": self._j or None,
            "obs_angles": self._sensor_angles.tolist(),
            "vectorized": self._terms[0].vectorized,
            "starts": [term.start for term in self._terms],
            "latest": {"steps": self._steps},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_model(state, state["P"])
        j, latest = self._j, state["latest"]
        super().__setstate__(state)
        self._j, self._steps = j, latest["steps"]
        if "pending" in latest:  # as release 1.0 saved it
            self._mark(latest["pending"], False, latest["cond"])


def _overridden(*arguments: Any) -> None:
    """Stands for a term that was given as None because a subclass supplies it."""
    raise NotImplementedError("the filter was given None for this term")


def _half(terms: list[Term], first: int, step: int, count: int, has_cond: bool, angles: Any) -> Any:
    """Three of the terms, as `Stepper` takes half a model."""
    function, jacobian, noise = terms[first], terms[first + 1], terms[first + 2]
    return (
        function.at(step, count, has_cond),
        jacobian.at(step, count, has_cond),
        noise.at(step, count, has_cond),
        angles,
    )


def _check_cond_is_used(model: list[Term]) -> None:
    for term in model:
        if term.uses_cond():
            return
    raise TypeError("cond was given, but none of f, h, Q and R takes it as a second argument")


def _raise_for(status: int) -> None:
    if status and status == _linearized.OVERFLOW:
        raise FloatingPointError(OVERFLOW.format(""))
    if status:
        raise ImpossibleError(IMPOSSIBLE.format("yt"))


def _as_angles(value: Any, size: int, name: str) -> Any:
    return NO_ANGLES if type(value) is tuple and not value else arrays.as_angles(value, size, name)


def _as_cond(cond: Any) -> Any:
    """A finite vector of any length, or None if it is empty."""
    if cond is None:
        return None
    values = arrays.as_floats(cond, "cond")
    if values.ndim != 1:
        values = arrays.as_array(values if values.ndim else values.reshape(1), ("k",), "cond")
    return arrays.as_vector(values, len(values), "cond") if len(values) else None
