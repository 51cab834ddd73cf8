"""The interacting multiple model filter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._nonlinear as _nonlinear
import pybayes.wrappers._numpy as _numpy
from pybayes._core.errors import name_step
from pybayes._core.state import TrackedArray
from pybayes._core.types import Array
from pybayes.filters.base import Estimates
from pybayes.filters.gaussian import OVERFLOW, GaussianFilter, blank_outputs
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
    """

    __slots__ = (
        "_customised", "_filters", "_merged", "_pending", "_prior_probs", "_probs", "_transition",
    )  # fmt: skip

    def __init__(
        self, filters: Iterable[GaussianFilter], transition_probs: ArrayLike, mode_probs: ArrayLike
    ) -> None:
        self._set_modes(filters, transition_probs, mode_probs)
        self._start()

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
        self._customised = self._is_customised(IMMFilter)

    @property
    def filters(self) -> tuple[GaussianFilter, ...]:
        return self._filters

    @property
    def transition_probs(self) -> Array:
        return self._transition.array

    @transition_probs.setter
    def transition_probs(self, value: ArrayLike) -> None:
        self._transition.assign(value)

    @property
    def mode_probs(self) -> Array:
        return self._probs.array

    @mode_probs.setter
    def mode_probs(self, value: ArrayLike) -> None:
        self._probs.assign(value)

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        if self._customised:
            self._step_by_halves(yt, cond)
        else:
            self._advance("bayes", (arrays.as_observation(yt, self._j, "yt"), cond), {})
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        self._advance("predict", (cond,), {})

    def update(
        self, yt: ArrayLike, cond: ArrayLike | None = None, sensor: Mapping[str, Any] | None = None
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        `sensor` holds further arguments for each filter's `update`, such as ``{"C": C, "R": R}``.
        """
        self._advance("update", (yt, cond), {} if sensor is None else dict(sensor))

    def run(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        return self._run_by_steps(ys, conds)

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        """Not supported: the filter forgets which sequence of modes led to each state."""
        raise NotImplementedError("IMMFilter has no smoother: use run(), or smooth with one mode")

    def _advance(self, method: str, arguments: tuple[Any, ...], sensor: dict[str, Any]) -> None:
        """Call one method of every filter; all of it happens, or none."""
        checkpoint = self._checkpoint()
        try:
            self._take_edits()
            self._prior_probs = self._probs.checked() if method == "update" else self._mix()
            logs = []
            for mode in self._filters:
                try:
                    getattr(mode, method)(*arguments, **sensor)
                    logs.append(0.0 if method == "predict" else mode.evidence_log(arguments[0]))
                except Exception as failure:
                    name_step(failure, f"in filters[{len(logs)}]")
                    raise
            probs, score = _nonlinear.reweigh(self._prior_probs, logs)
            if not score > -np.inf:
                raise ValueError("yt is impossible under every mode")
            self._probs.overwrite(probs)
            self._summarise()
            self._observe(None if method == "predict" else arguments[0], score)
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _take_edits(self) -> None:
        mean, cov = self._P._mean.checked(), self._P._cov.checked()
        if not (_numpy.same(mean, self._merged[0]) and _numpy.same(cov, self._merged[1])):
            for mode in self._filters:
                _restart(mode, mean, cov)

    def _mix(self) -> Array:
        """Start each filter from its mixture, and return the predicted mode probabilities."""
        probs, weights = _nonlinear.mixing_weights(
            self._probs.checked(), self._transition.checked()
        )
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
        if self._pending:
            for mode in self._filters:
                mode._forecast()
            angles = _angles_of(self._filters, False)
            means, covs = self._moments(False)
            mean, cov = _nonlinear.merge(self._prior_probs, means, covs, angles)
            self._S._mean.overwrite(mean)
            self._S._cov.overwrite(cov)
            self._observed_angles, self._pending = angles, False

    def _predictive_log(self, y: Array) -> float:
        logs = [mode.evidence_log(y) for mode in self._filters]
        return _nonlinear.reweigh(self._prior_probs, logs)[1]

    def _checkpoint(self) -> tuple[Any, ...]:
        modes = []
        for mode in self._filters:
            modes.append(mode._checkpoint())
        own = (
            self._probs.array,
            self._probs.snapshot,
            self._prior_probs,
            self._merged,
            self._pending,
        )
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
            "transition_probs": self.transition_probs,
            "mode_probs": self.mode_probs,
            "latest": {"prior_probs": self._prior_probs, "merged": self._merged},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_modes(state["filters"], state["transition_probs"], state["mode_probs"])
        super().__setstate__(state)
        self._prior_probs, self._merged = state["latest"]["prior_probs"], state["latest"]["merged"]
        self._pending = True


def _restart(target: GaussianFilter, mean: Array, cov: Array) -> None:
    if not _numpy.all_finite(cov):
        raise FloatingPointError(OVERFLOW.format(""))
    target._P._mean.overwrite(mean)
    target._P._cov.overwrite(cov)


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
