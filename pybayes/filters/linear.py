"""The matrices of a linear filter, which its user may replace or edit between steps."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._kalman as _kalman
from pybayes._core.arrays import PerStep
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array, Part, System
from pybayes.filters.base import Estimates, blank_estimates, step_through
from pybayes.filters.gaussian import GaussianFilter
from pybayes.pdfs.gauss import GaussPdf


class LinearFilter(GaussianFilter):
    """Base of the filters for a linear Gaussian model; `KalmanFilter` describes the arguments."""

    __slots__ = ("_A", "_B", "_C", "_D", "_Q", "_R", "_k")

    def _set_model(
        self, A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, state_pdf: GaussPdf
    ) -> None:
        self._A = TrackedArray(A, ("n", "n"), "A")
        n = len(self._A.array)
        arrays.check_shape(self._A.array, (n, n), "A")
        self._C = TrackedArray(C, ("j", n), "C")
        j = arrays.as_count(len(self._C.array), 1, "the number of rows of C")
        self._Q, self._R = TrackedCovariance(Q, n, "Q"), TrackedCovariance(R, j, "R")
        self._B = _control_matrix(B, (n, "k"), "B")
        self._D = _control_matrix(D, (j, "k" if self._B is None else self._B.array.shape[1]), "D")
        control = self._B or self._D
        self._k = 0 if control is None else control.array.shape[1]
        self._set_densities(state_pdf, j)
        arrays.check_shape(self._P.mu, (n,), f"with A of shape ({n}, {n}), the mean of state_pdf")

    @property
    def k(self) -> int:
        return self._k

    @property
    def A(self) -> Array:
        return self._A.array

    @A.setter
    def A(self, value: ArrayLike) -> None:
        self._A.assign(value)

    @property
    def B(self) -> Array | None:
        return None if self._B is None else self._B.array

    @B.setter
    def B(self, value: ArrayLike | None) -> None:
        self._B = _control_matrix(value, (self._n, self._k), "B")

    @property
    def C(self) -> Array:
        return self._C.array

    @C.setter
    def C(self, value: ArrayLike) -> None:
        self._C.assign(value)

    @property
    def D(self) -> Array | None:
        return None if self._D is None else self._D.array

    @D.setter
    def D(self, value: ArrayLike | None) -> None:
        self._D = _control_matrix(value, (self._j, self._k), "D")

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

    def _control(self, cond: ArrayLike | None, needed: bool) -> Array:
        """Check a control input, which may be left out if it would not be used."""
        if cond is None and not needed:
            return np.zeros(self._k) if self._k else arrays.NOTHING
        return arrays.as_condition(cond, self._k, "cond")

    def _system(self, steps: int, conds: ArrayLike | None, given: dict[str, Any]) -> System:
        """The model for a series: the filter's own matrices, but for those `given` by name."""
        n, j = self._n, self._j
        if unknown := sorted(set(given) - set("ABCDQR")):
            raise TypeError(f"unexpected argument {unknown[0]!r}: the matrices are A B C D Q R")
        k = self._k
        if (
            not k
            and conds is not None
            and (given.get("B") is not None or given.get("D") is not None)
        ):
            k = np.shape(conds)[-1] if np.ndim(conds) > 1 else 1
        own = {"A": self._A, "B": self._B, "C": self._C, "D": self._D, "Q": self._Q, "R": self._R}
        shapes = {"A": (n, n), "B": (n, k), "C": (j, n), "D": (j, k), "Q": (n, n), "R": (j, j)}
        parts: dict[str, Any] = dict.fromkeys(own)
        for name, parameter in own.items():
            if given.get(name) is not None:
                parts[name] = _as_part(given[name], steps, shapes[name], name)
            elif parameter is not None:
                parts[name] = Part(parameter.checked()[None, None])
        controls = arrays.as_conditions(conds, steps, k, "conds")
        b, d = _offsets(parts["B"], controls), _offsets(parts["D"], controls)
        return System(parts["A"], parts["Q"], parts["C"], parts["R"], b, d)

    def _sweep_by_steps(
        self, ys: Any, conds: Any, matrices: dict[str, Any], smooth: bool
    ) -> Estimates:
        """`run` or `smooth` through `bayes`, noting the transition that each call leaves."""
        if matrices:
            raise TypeError(f"{type(self).__name__} overrides a step, so it takes no matrices here")
        series = arrays.as_series(ys, self._j, "ys")
        steps, n = len(series), self._n
        out = blank_estimates(steps, n)
        A, Q = np.empty((2, 1, steps if smooth else 0, n, n))
        b = np.zeros((1, steps, n))
        checkpoint = self._checkpoint()
        try:
            for t, cond in step_through(self, series, conds, out):
                if smooth:
                    A[0, t], Q[0, t] = self._A.checked(), self._Q.checked()
                    if self._B is not None and cond is not None:
                        b[0, t] = self._B.checked() @ cond
        except BaseException:
            self._roll_back(checkpoint)
            raise
        if smooth:
            system = self._system(0, np.empty((0, self._k)), {})
            system = system._replace(A=Part(A), Q=Part(Q), b=Part(b), d=None)
            _kalman.smooth_filtered(system, out.means[None, None], out.covs[None], True)
        return out

    def __getstate__(self) -> dict[str, Any]:
        self._system(0, np.empty((0, self._k)), {})  # refuse now what could not be loaded later
        matrices = {"A": self.A, "B": self.B, "C": self.C, "D": self.D, "Q": self.Q, "R": self.R}
        return {**super().__getstate__(), **matrices, "k": self._k}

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


def _as_part(value: Any, steps: int, shape: tuple[int, int], name: str) -> Part:
    index = None
    if not isinstance(value, PerStep):
        values = arrays.as_array(value, shape, name)
    elif value.index is None:
        values = arrays.as_array(value.array, (steps, *shape), name)
    else:
        values = arrays.as_array(value.array, ("K", *shape), name)
        index = arrays.as_index(value.index, len(values), f"the index of {name}")
        arrays.check_shape(index, (steps,), f"the index of {name}")
    if name in "QR":
        arrays.check_covariance(values, name)
    return Part(values[None, None] if values.ndim == 2 else values[None], index)


def _offsets(matrix: Part | None, controls: Array) -> Part | None:
    if matrix is None:
        return None
    values = matrix.values[0] if matrix.index is None else matrix.values[0, matrix.index]
    if len(values) == 1:
        return Part((controls @ values[0].T)[None])
    return Part(np.ascontiguousarray((values @ controls[:, :, None])[None, :, :, 0]))
