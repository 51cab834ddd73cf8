"""Smoothing as the observations arrive."""

from __future__ import annotations

import copy
import operator
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._numpy as _numpy
from pybayes._core.callbacks import is_function
from pybayes._core.state import Saveable
from pybayes.filters._smoother import smooth_filtered
from pybayes.filters.base import Estimates, blank_estimates
from pybayes.filters.gaussian import GaussianFilter
from pybayes.filters.imm import IMMFilter
from pybayes.pdfs.gauss import GaussPdf

# A filter's settings are those of these that it has, and any attributes of a subclass or its user.
_MODEL = (*"ABCDQRfh", "f_jacobian", "h_jacobian", "transition_probs", "mode_probs", "_starts")
_CONTAINERS = (list, dict, set, deque)  # copied like arrays, since a subclass edits them in place
_ABSENT = object()

# By the filter's number, 0 or one for each mode of an IMM, and the attribute's name.
Settings = dict[tuple[int, str], Any]
# The method, its y, cond and sensor, and the settings that the user changed just before.
Call = tuple[str, Any, Any, dict[str, Any], Settings]


class _Step:
    """One step in the window: where it started, the calls that made it, and what they gave."""

    def __init__(self, checkpoint: tuple[Any, ...], settings: Settings) -> None:
        self.checkpoint, self.settings, self.log_likelihood = checkpoint, settings, 0.0
        self.calls: list[Call] = []
        self.transition: Any = None  # the `Transition` that led to it, if one did
        self.mean = self.cov = arrays.NOTHING


class FixedLagSmoother(Saveable):
    """Steps a Gaussian filter, and estimates its last few states from all observations so far.

    It remembers `lag` steps, so its memory is bounded. Step the filter only through this object.
    The filter's matrices, functions and attributes may be changed between calls as usual.

    Parameters
    ----------
    filter : GaussianFilter
        It is stepped in place, so its own posterior is the estimate of the present. An `IMMFilter`
        is smoothed as the one Gaussian that has the moments of its mixture.
    lag : int

    Examples
    --------
    >>> prior = pb.GaussPdf([0], [[1]])
    >>> kalman = pb.KalmanFilter([[1]], C=[[1]], Q=[[1]], R=[[1]], state_pdf=prior)
    >>> smoother = pb.FixedLagSmoother(kalman, lag=2)
    >>> for y in [1, np.nan, 3]:
    ...     _ = smoother.bayes(y)
    >>> smoother.update(2, delay=1)  # the observation that was missing
    >>> smoother.window().means.ravel().round(2)
    array([1.14, 1.86, 2.43])
    """

    __slots__ = ("_filter", "_lag", "_settings", "_steps")

    def __init__(self, filter: GaussianFilter, lag: int) -> None:
        if not isinstance(filter, GaussianFilter):
            raise TypeError(f"filter must be a Gaussian filter, got {type(filter).__name__}")
        self._filter, self._lag = filter, arrays.as_count(lag, 0, "lag")
        self._settings = _read_settings(filter, {})  # as the latest call left them
        self._steps: list[_Step] = []
        self._open_step()

    @property
    def filter(self) -> GaussianFilter:
        """The filter that is stepped."""
        return self._filter

    @property
    def lag(self) -> int:
        """How many steps back it smooths, and takes late observations."""
        return self._lag

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        """Move one step on and take in the observation `yt`, NaN where missing. Returns True."""
        self._take("bayes", arrays.as_floats(yt, "yt"), cond, {})
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        """Move one step on without an observation."""
        self._take("predict", None, cond, {})

    def update(
        self, yt: ArrayLike, cond: ArrayLike | None = None, *, delay: int = 0, **sensor: Any
    ) -> None:
        """Take in an observation of the present step, or one that comes late.

        Parameters
        ----------
        yt, cond, **sensor
            The arguments of the filter's `update`.
        delay : int
            How many steps ago it was made, at most `lag`. The steps since then are done again,
            each with the model that it had, so the result is that of taking all in order.
        """
        y, steps = arrays.as_floats(yt, "yt"), arrays.as_count(delay, 0, "delay")
        if steps >= len(self._steps):
            raise ValueError(
                f"an observation with delay {steps} is too old: with lag {self._lag}, the oldest "
                f"step that is still held was {len(self._steps) - 1} steps ago"
            )
        if steps:
            self._take_late(steps, ("update", _kept(y), _kept(cond), _kept(sensor), {}))
        else:
            self._take("update", y, cond, sensor)

    def window(self) -> Estimates:
        """Return the moments of the last ``lag + 1`` steps, oldest first, given all observations.

        Until there are that many, it starts with the filter's prior.
        """
        out, transitions = blank_estimates(len(self._steps), self._filter._n), []
        for t, step in enumerate(self._steps):
            out.means[t], out.covs[t] = step.mean, step.cov
            out.log_likelihoods[t] = step.log_likelihood
            transitions.append(step.transition)
        smooth_filtered(transitions, out.means, out.covs, self._filter._state_angles)
        return out

    def posterior(self) -> GaussPdf:
        """Return a new density of the state `lag` steps ago: the first of `window`."""
        out = self.window()
        pdf = GaussPdf(out.means[0], np.zeros(out.covs[0].shape), self._filter._P.rv)
        pdf._cov.restore(out.covs[0])
        pdf._angles = self._filter._state_angles
        return pdf

    def _take(self, method: str, yt: Any, cond: Any, sensor: dict[str, Any]) -> None:
        self._check_untouched()
        changes = _changes(self._settings, _read_settings(self._filter, self._settings))
        self._do(method, _kept(yt), _kept(cond), _kept(sensor), changes)
        del self._steps[: -self._lag - 1]

    def _do(self, method: str, y: Any, cond: Any, sensor: Any, changes: Settings) -> None:
        """Make a call and note it, with the `changes` that the user made since the last."""
        filt = self._filter
        untyped: Any = filt  # so that an override is called with these arguments alone
        arguments = (_kept(cond),) if y is None else (_kept(y), _kept(cond))  # it may write to them
        checkpoint = _checkpoint(filt)
        step = self._steps[-1] if method == "update" else _Step(checkpoint, self._settings)
        try:
            if method == "update":
                filt._recorded = transition = copy.copy(step.transition)
                untyped.update(*arguments, **sensor)
            else:
                filt._start_recording()
                getattr(untyped, method)(*arguments)
                transition = filt._finish_recording(cond)
            log_likelihood = 0.0 if y is None else untyped.evidence_log(y)
            step.mean, step.cov = filt._P._mean.checked(), filt._P._cov.checked()
        except BaseException:
            filt._roll_back(checkpoint)
            raise
        finally:
            filt._recorded = None
        step.calls.append((method, y, cond, sensor, changes))
        step.transition = transition
        step.log_likelihood += log_likelihood
        if method != "update":
            self._steps.append(step)
        self._settings = _read_settings(filt, {**self._settings, **changes})

    def _open_step(self) -> None:
        """Start with a step that holds the present state, and that no prediction led to."""
        step = _Step(_checkpoint(self._filter), self._settings)
        step.mean, step.cov = self._filter._P._mean.checked(), self._filter._P._cov.checked()
        self._steps.append(step)

    def _check_untouched(self) -> None:
        step = self._steps[-1]
        mean, cov = self._filter._P._mean.checked(), self._filter._P._cov.checked()
        if not (_numpy.same(mean, step.mean) and _numpy.same(cov, step.cov)):
            raise ValueError(
                "the filter was stepped, or its posterior edited, outside this smoother. Start a "
                "new smoother, and make such edits in a subclass's predict() or update()"
            )

    def _take_late(self, delay: int, call: Call) -> None:
        self._check_untouched()
        filt, steps, settings = self._filter, self._steps, self._settings
        checkpoint, held = filt._checkpoint(), _held_settings(filt)
        _write_settings(filt, held)  # a bad edit in place shows here, while nothing has changed
        present, first = _read_settings(filt, settings), len(steps) - 1 - delay
        calls = [*steps[first].calls, call, *_calls(steps[first + 1 :])]
        outcome: Settings = {}
        try:
            self._steps = steps[:first]
            self._rewind(steps[first])
            self._replay(calls)
            # What a subclass has now worked out otherwise stands, unless the user has set it.
            outcome = _changes(settings, self._settings)
            outcome = {key: outcome[key] for key in outcome.keys() - _changes(settings, present)}
        except BaseException:
            filt._roll_back(checkpoint)
            self._steps, self._settings = steps, settings
            raise
        finally:
            _write_settings(filt, {**held, **_copied(outcome)})

    def _rewind(self, step: _Step) -> None:
        self._filter._roll_back(step.checkpoint)
        for k, member in enumerate(_members(self._filter)):
            for name in [name for name in vars(member) if (k, name) not in step.settings]:
                del vars(member)[name]
            # The posterior's arrays of that time are the user's by now.
            member._P._mean.track(None, member._P._mean.snapshot)
            member._P._cov.track(None, member._P._cov.snapshot)
        _write_settings(self._filter, _copied(step.settings))
        self._settings = step.settings

    def _replay(self, calls: list[Call]) -> None:
        if calls[0][0] == "update":
            self._open_step()
        for method, y, cond, sensor, changes in calls:
            _write_settings(self._filter, _copied(changes))
            self._do(method, y, cond, sensor, changes)

    def __getstate__(self) -> dict[str, Any]:
        own = {"filter": self._filter, "lag": self._lag, "settings": self._settings}
        return {**super().__getstate__(), **own, "steps": self._steps[:]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._filter, self._lag = state["filter"], state["lag"]
        self._settings, self._steps = state["settings"], state["steps"]


def _calls(steps: list[_Step]) -> list[Call]:
    calls = []
    for step in steps:
        calls += step.calls
    return calls


def _members(filt: GaussianFilter) -> tuple[GaussianFilter, ...]:
    return (filt, *filt.filters) if isinstance(filt, IMMFilter) else (filt,)


def _checkpoint(filt: GaussianFilter) -> tuple[Any, ...]:
    """The filter's checkpoint, with all edits in its snapshots."""
    for member in _members(filt):
        member._P._mean.checked()
        member._P._cov.checked()
    return filt._checkpoint()


def _kept(value: Any) -> Any:
    """A copy of an argument that its owner may fill again."""
    if isinstance(value, dict):
        return {key: _kept(item) for key, item in value.items()}
    if value is None or isinstance(value, np.ndarray) or is_function(value):
        return _kept_setting(value)
    return copy.deepcopy(value)


def _kept_setting(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) or type(value) in _CONTAINERS else value


def _copied(settings: Settings) -> Settings:
    return {key: _kept_setting(value) for key, value in settings.items()}


def _held_settings(filt: GaussianFilter) -> Settings:
    """The very objects that a filter and its modes hold."""
    held = {}
    for k, member in enumerate(_members(filt)):
        for name in _MODEL:
            if hasattr(member._built_in, name) and not member._overrides((name,)):
                held[k, name] = getattr(member, name)
        for name, value in vars(member).items():
            held[k, name] = value
    return held


def _read_settings(filt: GaussianFilter, known: Settings) -> Settings:
    """The settings with arrays and containers copied, or taken from `known` where that has them."""
    settings = _held_settings(filt)
    for key, value in settings.items():
        settings[key] = (
            known[key] if _equal(known.get(key, _ABSENT), value) else _kept_setting(value)
        )
    return settings


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.dtype == second.dtype and _numpy.same(first, second)
    if type(first) in _CONTAINERS and type(first) is type(second):
        if isinstance(first, dict):
            first, second = [*first, *first.values()], [*second, *second.values()]
        return len(first) == len(second) and all(map(operator.is_, first, second))
    return first is second


def _changes(before: Settings, after: Settings) -> Settings:
    return {
        key: value for key, value in after.items() if not _equal(before.get(key, _ABSENT), value)
    }


def _write_settings(filt: GaussianFilter, settings: Settings) -> None:
    members = _members(filt)
    for (k, name), value in settings.items():
        if isinstance(value, np.ndarray) or getattr(members[k], name, None) is not value:
            setattr(members[k], name, value)
