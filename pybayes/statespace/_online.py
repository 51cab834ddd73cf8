"""Kalman filters that follow a state space model from step to step."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.statespace.systems as systems
from pybayes._core.arrays import PerStep
from pybayes._core.types import Array
from pybayes.filters.base import Estimates
from pybayes.filters.kalman import KalmanFilter
from pybayes.filters.square_root import SquareRootKalmanFilter
from pybayes.pdfs.gauss import GaussPdf

if TYPE_CHECKING:
    from pybayes.statespace.model import LinearGaussianStateSpaceModel

_ONE = np.ones(1)  # the control input: the noises' means are the columns B and D


def _matrices(model: LinearGaussianStateSpaceModel, first: int, count: int) -> dict[str, Array]:
    """A filter's six matrices for some steps of an unbatched model, each (count or 1, ...)."""
    own = model._own
    if not model._varies():
        system = systems.flatten(model._system, ())
    elif own.start <= first <= own.stop - count:
        start = first - own.start
        system = systems.flatten(model._system, ()).between(start, start + count)
    else:
        system = systems.flatten(model._window(first, count), ())
    matrices = {name: systems.every_step(getattr(system, name), 2)[0] for name in "AQCR"}
    for name, offset, size in (
        ("B", system.b, model.latent_size),
        ("D", system.d, model.observation_size),
    ):
        matrices[name] = systems.every_step(systems.or_zeros(offset, size), 1).reshape(-1, size, 1)
    return matrices


def _no_transition(n: int) -> dict[str, Array]:
    return {"A": np.eye(n)[None], "B": np.zeros((1, n, 1)), "Q": np.zeros((1, n, n))}


def make_filter(
    model: LinearGaussianStateSpaceModel, state: GaussPdf, step: int | None
) -> KalmanFilter:
    """A filter whose `state` is the posterior at `step`, or the model's prior if that is None."""
    matrices = {name: M[0].copy() for name, M in _matrices(model, model.initial_step, 1).items()}
    follower: Any = SquareRootModelFilter if model.square_root else ModelFilter
    if step is not None and not (model._varies() or matrices["B"].any() or matrices["D"].any()):
        return follower._PLAIN(**{name: matrices[name] for name in "ACQR"}, state_pdf=state)
    made = follower(**matrices, state_pdf=state)
    made.model, made.step = model, step
    return made


class _Follower:
    """Takes its matrices and offsets from `model`. Its first `predict` leaves a prior as it is.

    Attributes
    ----------
    model : LinearGaussianStateSpaceModel
    step : int or None
        The model's step that the state is at; None before the first.
    """

    _PLAIN: ClassVar[Any]
    model: LinearGaussianStateSpaceModel
    step: int | None

    def _load(self, names: str, step: int) -> None:
        if self.model._varies():
            matrices = _matrices(self.model, step, 1)
            for name in names:
                setattr(self, name, matrices[name][0].copy())

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        step = self.step
        try:
            return self._PLAIN.bayes(self, yt, cond)
        except BaseException:
            self.step = step
            raise

    def predict(self, cond: ArrayLike | None = None) -> None:
        arrays.as_condition(cond, 0, "cond")
        if self.step is None:
            self._stand_still()
            self.step = self.model.initial_step
        else:
            self._load("ABQ", self.step)
            self._PLAIN.predict(self, _ONE)
            self.step += 1
        with contextlib.suppress(ValueError):  # past the end of a table, which `update` will tell
            self._load("CDR", self.step)

    def _stand_still(self) -> None:
        """Predict without moving, so that `S` and `evidence_log` are of the first observation."""
        own = {name: getattr(self, name) for name in "ABQ"}
        try:
            for name, matrix in _no_transition(self.model.latent_size).items():
                setattr(self, name, matrix[0])
            self._PLAIN.predict(self, _ONE)
        finally:
            for name, matrix in own.items():
                setattr(self, name, matrix)

    def update(
        self, yt: ArrayLike, cond: ArrayLike | None = None, C: Any = None, R: Any = None
    ) -> None:
        arrays.as_condition(cond, 0, "cond")
        step = self.model.initial_step if self.step is None else self.step
        self._load("CDR", step)
        self._PLAIN.update(self, yt, _ONE, C, R)
        self.step = step

    def run(
        self, ys: ArrayLike, conds: ArrayLike | None = None, *, gate: float | None = None
    ) -> Estimates:
        return self._follow("run", ys, conds, gate)

    def smooth(
        self, ys: ArrayLike, conds: ArrayLike | None = None, *, gate: float | None = None
    ) -> Estimates:
        return self._follow("smooth", ys, conds, gate)

    def _follow(self, method: str, ys: Any, conds: Any, gate: float | None) -> Estimates:
        """Let a plain filter with the same state take the series in one sweep."""
        series = arrays.as_series(ys, self.model.observation_size, "ys")
        count = len(series)
        arrays.as_conditions(conds, count, 0, "conds")
        plain = self._PLAIN.__new__(self._PLAIN)
        plain.__setstate__(self._PLAIN.__getstate__(self))
        first = self.model.initial_step if self.step is None else self.step + 1
        given = self._schedule(first, count) if count else {}
        estimates = getattr(plain, method)(series, np.ones(count), gate=gate, **given)
        self._PLAIN.__setstate__(self, plain.__getstate__())
        if count:
            self.step = first + count - 1
        return estimates

    def _schedule(self, first: int, count: int) -> dict[str, PerStep]:
        """The matrices of a sweep, in which transition t leads up to observation t."""

        def at(step: int, length: int) -> dict[str, Array]:
            if self.model._varies():
                return _matrices(self.model, step, length)
            return {name: getattr(self, name)[None] for name in "ABCDQR"}

        still = _no_transition(self.model.latent_size)
        leading = still if self.step is None else at(self.step, 1)
        schedule = {}
        for name, table in at(first, count).items():
            index = np.arange(count) % len(table)
            if name in still:
                table, index = np.concatenate([leading[name], table]), np.append(0, index[:-1] + 1)
            schedule[name] = PerStep(table, index)
        return schedule


class ModelFilter(_Follower, KalmanFilter):  # type: ignore[misc]
    """The `KalmanFilter` that `LinearGaussianStateSpaceModel.to_filter` makes."""

    _PLAIN = KalmanFilter


class SquareRootModelFilter(_Follower, SquareRootKalmanFilter):  # type: ignore[misc]
    """The same for a model with ``square_root=True``."""

    _PLAIN = SquareRootKalmanFilter
