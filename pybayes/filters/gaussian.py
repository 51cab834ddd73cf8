"""What all filters with a Gaussian posterior share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._linalg as _linalg
import pybayes.wrappers._nonlinear as _nonlinear
import pybayes.wrappers._numpy as _numpy
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.filters.base import Estimates, Filter
from pybayes.pdfs.gauss import GaussPdf
from pybayes.wrappers._numpy import Tracked

NO_ANGLES: Any = np.empty(0, np.intp)

_HALVES = ("predict", "update")
# If one of these is overridden, a series must call them step by step.
STEP_METHODS = ("bayes", *_HALVES, "posterior", "evidence_log")

IMPOSSIBLE = (
    "{} is impossible under the model: it differs from a value predicted without variance, "
    "or is too far off for its density to be represented"
)
OVERFLOW = "the state overflowed{}: the model is unstable or its numbers are too large"


class GaussianFilter(Filter):
    """Base of the filters whose posterior is a `GaussPdf`.

    Attributes
    ----------
    n, j : int
        The numbers of states and of outputs.
    P : GaussPdf
        The posterior: the ``state_pdf`` object that the filter was given.
    S : GaussPdf
        The density that the latest step predicted for its observation.
    """

    __slots__ = (
        "_P",
        "_S",
        "_built_in",
        "_j",
        "_log_likelihood",
        "_n",
        "_observed",
        "_observed_angles",
        "_state_angles",
    )

    def _set_densities(self, state_pdf: GaussPdf, j: int) -> None:
        self._P = _as_state(state_pdf)
        for cls in type(self).__mro__:
            if cls.__module__.startswith("pybayes.filters."):
                self._built_in: Any = cls
                break
        self._n, self._j = len(self._P._mean.checked()), j
        self._S, self._observed = blank_outputs(j)
        self._log_likelihood = 0.0
        self._state_angles = self._observed_angles = NO_ANGLES

    @property
    def n(self) -> int:
        return self._n

    @property
    def j(self) -> int:
        return self._j

    @property
    def P(self) -> GaussPdf:
        return self._P

    @P.setter
    def P(self, value: GaussPdf) -> None:
        if not isinstance(value, GaussPdf):
            kind = type(value).__name__
            raise TypeError(f"P must be a GaussPdf, got {kind}; the state's covariance is P.R")
        arrays.check_shape(value.mu, (self._n,), "the mean of P")
        self._P = value

    @property
    def S(self) -> GaussPdf:
        self._forecast()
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
        kept = root.diagonal() > 0
        whitened = np.linalg.solve(root[np.ix_(kept, kept)].T, v[kept])
        return float(whitened @ whitened)

    def predict(self, cond: ArrayLike | None = None) -> None:
        """Move one step on without an observation: the first half of `bayes`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement predict()")

    def update(self, yt: ArrayLike, cond: ArrayLike | None = None) -> None:
        """Take in an observation of the present step: the second half of `bayes`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement update()")

    def posterior(self) -> GaussPdf:
        return self._P

    def evidence_log(self, yt: ArrayLike) -> float:
        y = arrays.as_observation(yt, len(self._observed.snapshot), "yt")
        if _numpy.same(y, self._observed.snapshot):
            # The step's own figure, which holds where S is too ill-conditioned to factor.
            return self._latest_log_likelihood()
        return self._predictive_log(y)

    def _latest_log_likelihood(self) -> float:
        return self._log_likelihood

    def _predictive_log(self, y: Array) -> float:
        v, root = self._observed_part(y)
        mean = self._S._mean.checked()[y == y]
        return _linalg.gauss_log_density(mean + v, mean, root)

    def _forecast(self) -> None:
        """Bring S up to date, for a filter that works it out only when asked."""

    def _is_customised(self, built_in: type) -> bool:
        """Whether a subclass has its own idea of a step, which no fast path may bypass."""
        names = ("bayes", "predict", "update")
        return any([getattr(type(self), name) is not getattr(built_in, name) for name in names])

    def _overrides(self, names: tuple[str, ...]) -> bool:
        """`overrides` against the nearest built-in class, without a call for a plain filter."""
        if type(self) is self._built_in and not vars(self):
            return False
        return overrides(self, self._built_in, names)

    def _by_halves(self) -> bool:
        """Whether `bayes` has to call `predict` and `update`, rather than do both at once."""
        return self._overrides(_HALVES)

    def _step_by_halves(self, yt: ArrayLike, cond: ArrayLike | None) -> None:
        untyped: Any = self  # so that an override is called with these arguments alone
        checkpoint = self._checkpoint()
        try:
            untyped.predict(cond)
            untyped.update(yt, cond)
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _run_by_steps(self, ys: ArrayLike, conds: ArrayLike | None) -> Estimates:
        """`run` through `bayes`, all or nothing."""
        series, checkpoint = arrays.as_series(ys, self._j, "ys"), self._checkpoint()
        try:
            return Filter.run(self, series, conds)
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _checkpoint(self) -> tuple[Any, ...]:
        """All that a step changes, for `_roll_back`. Holding a snapshot keeps it as it is."""
        tracked = self._P._mean, self._P._cov, self._S._mean, self._S._cov, self._observed
        values = [(x, x.array, x.snapshot) for x in tracked]
        score = self._latest_log_likelihood()
        return self._P, self._S, self._observed, self._observed_angles, score, values

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        self._P, self._S, self._observed, self._observed_angles = checkpoint[:4]
        self._log_likelihood = checkpoint[4]
        for tracked, array, snapshot in checkpoint[5]:
            tracked.track(array, snapshot)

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
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_densities(state["P"], state["j"])
        self._S, self._observed = state["S"], blank_outputs(len(state["observed"]))[1]
        self._observed.overwrite(state["observed"])
        self._log_likelihood = state["log_likelihood"]
        self._state_angles = arrays.as_index(state["state_angles"], self._n, "state_angles")
        self._observed_angles = np.array(state["observed_angles"], np.intp)


def blank_outputs(j: int) -> tuple[GaussPdf, Tracked]:
    """Room for the predicted density of `j` outputs, and for their observed values."""
    observed = Tracked()
    observed.track(np.full(j, np.nan), np.full(j, np.nan))
    return GaussPdf(np.zeros(j), np.zeros((j, j))), observed


def _as_state(pdf: Any) -> GaussPdf:
    if not isinstance(pdf, GaussPdf):
        raise TypeError(f"state_pdf must be a GaussPdf, got {type(pdf).__name__}")
    return pdf
