"""The linear part of the marginalized filter: each particle's matrices, and their Kalman step."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.filters.base import Filter
from pybayes.filters.kalman import KalmanFilter
from pybayes.pdfs.gauss import GaussPdf

NAMES = ("A", "B", "C", "D", "Q", "R")


class BankModel:
    """The arguments of `MarginalizedParticleFilter` that describe its n linear states.

    `j` and `k` count the outputs and the controls; each is 0 if `kalman_args` does not tell.
    """

    __slots__ = ("extras", "fixed", "j", "k", "kalman_class", "kalman_params", "n")

    def __init__(self, n: int, kalman_args: Any, kalman_class: Any, kalman_params: Any) -> None:
        if not isinstance(kalman_args, Mapping):
            raise TypeError(f"kalman_args must be a dict, got {kalman_args!r}")
        if not (isinstance(kalman_class, type) and issubclass(kalman_class, Filter)):
            raise TypeError(f"kalman_class must be a subclass of Filter, got {kalman_class!r}")
        if not (kalman_params is None or callable(kalman_params)):
            raise TypeError(f"kalman_params must be callable or None, got {kalman_params!r}")
        if kalman_args.get("state_pdf") is not None:
            raise ValueError("kalman_args must not hold state_pdf: each particle gets its own")
        known = (*NAMES, "state_pdf")
        self.extras = {name: value for name, value in kalman_args.items() if name not in known}
        if self.extras and kalman_class is KalmanFilter:
            raise TypeError(f"kalman_args may hold A B C D Q R, got {next(iter(self.extras))!r}")
        self.n, self.j, self.k = n, 0, 0
        self.kalman_class: Any = kalman_class
        self.kalman_params = kalman_params
        self.fixed: dict[str, TrackedArray] = {}
        for name in "ACBD" if kalman_params is None else "ACBDQR":
            self._fix(name, kalman_args.get(name))

    def _fix(self, name: str, value: Any) -> None:
        label = f"kalman_args[{name!r}]"
        if value is None or (name in "BD" and arrays.as_floats(value, label).size == 0):
            if name in "AC" and self.kalman_params is None:
                raise ValueError(f"kalman_args must hold the matrix {name}")
            return
        parameter = TrackedArray(value, _shape(name, self.n, self.j or "j", self.k or "k"), label)
        rows, columns = parameter.array.shape
        if name in "CDR":
            self.j = arrays.as_count(rows, 1, f"the number of rows of {label}")
        if name in "BD":
            self.k = columns
        self.fixed[name] = TrackedCovariance(value, rows, label) if name in "QR" else parameter

    def arguments(self) -> dict[str, Any]:
        """A `kalman_args` that would make this model again."""
        return {**self.extras, **{name: self.fixed[name].array for name in self.fixed}}

    def matrices(self, particles: Array, j: int, k: int) -> tuple[tuple[Any, ...], Any]:
        """A, B, C, D, Q and R, each shared, stacked or None; and the names of those that vary."""
        if self.kalman_params is None:
            if not _densities.all_above(particles, -5e-324):
                raise ValueError(f"b is a variance, but a particle has drawn {particles.min()}")
            varying = {"Q": _times_identity(particles, self.n), "R": _times_identity(particles, j)}
        else:
            varying = self._varying(particles, j, k)
        found = []
        for name in NAMES:
            matrix, parameter = varying.get(name), self.fixed.get(name)
            if matrix is None and parameter is not None:
                matrix = parameter.checked()
            if matrix is None and name not in "BD":
                raise ValueError(f"neither kalman_args nor kalman_params gives the matrix {name}")
            found.append(matrix)
        return tuple(found), varying

    def _varying(self, particles: Array, j: int, k: int) -> dict[str, Array]:
        result = self.kalman_params(particles.copy())
        if not isinstance(result, (dict, Mapping)):
            raise TypeError(f"kalman_params must return a dict, got {type(result).__name__}")
        count, varying = len(particles), {}
        for name, value in result.items():
            if name not in NAMES:
                raise ValueError(f"kalman_params may return A B C D Q R, got {name!r}")
            if value is None:
                continue
            label, shape = _LABELS[name], _shape(name, self.n, j, k)
            if name in "BD" and not k:
                raise ValueError(f"{label} needs a control input, but cond is missing")
            stack = arrays.as_floats(value, label).copy()  # the function may reuse its memory
            if shape == (1, 1) and stack.shape in ((count,), (count, 1)):
                stack = stack.reshape(count, 1, 1)
            if stack.shape != shape:
                arrays.check_shape(stack, (count, *shape), label)
            if not _densities.all_above(stack, -np.inf):
                arrays.check_finite(stack, label)
            if name in "QR" and not (shape == (1, 1) and _densities.all_above(stack, 0)):
                arrays.check_covariance(stack, label)
            varying[name] = stack
        return varying

    def step_objects(
        self, kalmans: Any, matrices: Any, varying: Any, y: Array, u: Any, means: Array, covs: Array
    ) -> tuple[Array, Array, Array, Any]:
        """`step_bank` by instances of `kalman_class`, which are returned too.

        It steps copies, since siblings share their parent's filter and a step may be undone.
        """
        count = len(means)
        stepped = np.empty(count, dtype=object)
        new_means, new_covs, logs = np.empty(means.shape), np.empty(covs.shape), np.empty(count)
        for i in range(count):
            own = {
                name: (M if M.ndim == 2 else M[i]).copy()
                for name, M in zip(NAMES, matrices, strict=True)
                if M is not None and (kalmans is None or name in varying)
            }
            if kalmans is None:
                prior = GaussPdf(means[i].copy(), covs[i].copy())
                kalman = self.kalman_class(**own, **self.extras, state_pdf=prior)
            else:
                kalman = _resumed(kalmans[i], own, means[i], covs[i], self.extras)
            kalman.bayes(y.copy(), None if u is None else u.copy())
            pdf, stepped[i] = kalman.posterior(), kalman
            new_means[i], new_covs[i], logs[i] = (
                pdf.mean(),
                pdf.covariance(),
                kalman.evidence_log(y),
            )
        return new_means, new_covs, logs, stepped


_LABELS = {name: f"kalman_params(b)[{name!r}]" for name in NAMES}


def _shape(name: str, n: int, j: Any, k: Any) -> tuple[Any, Any]:
    return (n if name in "ABQ" else j), (k if name in "BD" else j if name == "R" else n)


def _times_identity(variances: Array, size: int) -> Array:
    stack = variances.reshape(-1, 1, 1)
    return stack if size == 1 else stack * np.eye(size)


def _resumed(parent: Any, own: dict[str, Array], mean: Array, cov: Array, extras: Any) -> Any:
    """A copy of a filter with other matrices, and with any edit made to its `gausses` entry."""
    kalman = copy.deepcopy(parent, {id(value): value for value in extras.values()})
    for name, matrix in own.items():
        setattr(kalman, name, matrix)
    pdf = kalman.posterior()
    if not (_numpy.same(pdf.mean(), mean) and _numpy.same(pdf.covariance(), cov)):
        pdf.mu, pdf.R = mean.copy(), cov.copy()
    return kalman


def matrices_of(kalmans: Any) -> tuple[Any, ...]:
    """The stacked A, B, C, D, Q and R that filter objects hold."""
    return tuple(
        [
            None
            if getattr(kalmans[0], name) is None
            else np.array([getattr(kalman, name) for kalman in kalmans])
            for name in NAMES
        ]
    )
