"""The marginalized (Rao-Blackwellised) particle filter."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes._core.streams as streams
import pybayes.filters._backward as backward
import pybayes.filters._backward_marginalized as backward_marginalized
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._kalman as _kalman
import pybayes.wrappers._numpy as _numpy
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.filters._engine import (
    ParticleEngine,
    Step,
    as_cpdf,
    as_transition,
    conditions,
    first_draws,
)
from pybayes.filters.base import Estimates, Filter
from pybayes.filters.kalman import KalmanFilter
from pybayes.pdfs.base import CPdf, Pdf
from pybayes.pdfs.empirical_marginalized import MarginalizedEmpPdf, from_stacks
from pybayes.pdfs.gauss import GaussPdf

_NAMES = ("A", "B", "C", "D", "Q", "R")
_LABELS = {name: f"kalman_params(b)[{name!r}]" for name in _NAMES}


class MarginalizedParticleFilter(ParticleEngine):
    r"""A particle filter for a state [a, b] in which a is linear and Gaussian once b is known.

    .. math::

        b_t &\sim p(b_t \mid b_{t-1}) \\
        a_t &= A a_{t-1} + B u_t + v_t, \quad v_t \sim N(0, Q) \\
        y_t &= C a_t + D u_t + w_t, \quad w_t \sim N(0, R)

    Any matrix may depend on :math:`b_t`. Only b is sampled; each particle has a Kalman filter for
    a, whose evidence is its weight. `init_pdf` is the prior on the step before the first
    observation.

    Parameters
    ----------
    n : int
        The number of particles.
    init_pdf : Pdf
        The density of [a, b]. Each Kalman filter starts at its particle's draw of a, with unit
        covariance. A `MarginalizedEmpPdf` of n particles becomes the posterior itself, which lets
        you choose the covariances.
    p_bt_btp : CPdf
        The density of b given the previous b, and then `cond` if it has room.
    kalman_args : dict
        The matrices that do not depend on b, by name. `cond` is the control input of B and D.
    kalman_class : type
        Any class but `KalmanFilter` itself is instantiated for each particle, which is far
        slower. Its constructor also gets any other entries of `kalman_args`.
    kalman_params : callable, optional
        From the particles of b, (N, d), to a dict of stacks (N, rows, columns) under any of the
        names ``A B C D Q R``, which take the place of those in `kalman_args`. A stack of scalars
        may be (N,). By default b is one number, the variance of both noises: Q = b I and R = b I.
    resampling, resample_threshold, rng
        As for `ParticleFilter`.
    """

    __slots__ = ("_mixture", "_model", "_transition")

    def __init__(
        self,
        n: int,
        init_pdf: Pdf,
        p_bt_btp: CPdf,
        kalman_args: Mapping[str, Any],
        kalman_class: type[Filter] = KalmanFilter,
        *,
        kalman_params: Callable[[Array], Mapping[str, Any]] | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 1.0,
        rng: Any = None,
    ) -> None:
        count = arrays.as_count(n, 1, "n")
        if not isinstance(init_pdf, Pdf):
            raise TypeError(f"init_pdf must be a Pdf, got {init_pdf!r}")
        size = as_cpdf(p_bt_btp, "p_bt_btp").shape()
        self._transition = as_transition(p_bt_btp, size, "p_bt_btp")
        linear = init_pdf.shape() - size
        if linear < 1:
            raise ValueError(
                f"init_pdf must cover both a and b, so its shape must exceed the {size} of "
                f"p_bt_btp; got {init_pdf.shape()}"
            )
        if kalman_params is None and size != 1:
            raise ValueError(
                f"p_bt_btp must have shape 1, got {size}: without kalman_params, b is one variance"
            )
        self._model = _LinearPart(linear, kalman_args, kalman_class, kalman_params)
        self._check_room(self._transition)
        self._set_options(resampling, resample_threshold, rng)
        if isinstance(init_pdf, MarginalizedEmpPdf):
            self._mixture = init_pdf
            arrays.check_shape(init_pdf.particles, ("N", size), "the particles of init_pdf")
        else:
            draws = first_draws(init_pdf, count, self._rng)
            means, particles = draws[:, :linear].copy(), draws[:, linear:].copy()
            covs = np.tile(np.eye(linear), (count, 1, 1))
            self._mixture = from_stacks(means, covs, particles, init_pdf.rv)
        self._set_posterior(self._mixture, count)

    def _check_room(self, p_bt_btp: CPdf) -> None:
        room = p_bt_btp.cond_shape() - p_bt_btp.shape()
        if room and self._model.k not in (0, room):
            raise ValueError(
                f"p_bt_btp has room for a cond of size {room}, but B and D take {self._model.k}"
            )

    @property
    def p_bt_btp(self) -> CPdf:
        """The density of b given the previous b; it may be replaced between steps."""
        return self._transition

    @p_bt_btp.setter
    def p_bt_btp(self, value: CPdf) -> None:
        dynamics = as_transition(value, self._transition.shape(), "p_bt_btp")
        self._check_room(dynamics)
        self._transition = dynamics

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None, *, moves: int = 4) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`.

        Paths of b are sampled backwards as in `ParticleFilter.smooth`, which describes `moves`,
        and a is integrated out exactly. `p_bt_btp` must have `eval_log`, and C Q C' + R must be
        positive definite.
        """
        return self._smooth(ys, conds, moves)

    def _observation_size(self) -> int:
        return self._model.j

    def _cond_size(self, given: Any, axis: int) -> int:
        size = self._model.k or self._transition.cond_shape() - self._transition.shape()
        if size or given is None or self._model.kalman_params is None:
            return size
        shape = arrays.as_floats(given, "cond").shape  # it may be meant for a varying B or D
        return shape[axis] if len(shape) > axis else 1

    def _advance(self, step: Step, observed: bool, rng: Generator) -> Any:
        pdf, model, y, u = self._mixture, self._model, step.y, step.cond
        conds = conditions(self._transition, pdf._points, u)
        step.particles = self._transition._draw(conds, rng)
        matrices, varying = model.matrices(step.particles, len(y), len(u))
        A, B, C, D, Q, R = matrices
        kalmans = None
        if model.kalman_class is KalmanFilter:
            means, covs, logs = _kalman.step_bank(A, B, C, D, Q, R, y, u, pdf._means, pdf._covs)
        else:
            control = None if B is None and D is None else u
            with streams.global_stream_from(rng):
                means, covs, logs, kalmans = model.step_objects(
                    pdf._kalmans, matrices, varying, y, control, pdf._means, pdf._covs
                )
        if not (_densities.all_above(means, -math.inf) and _densities.all_above(covs, -math.inf)):
            raise FloatingPointError("the linear state overflowed: the model is unstable")
        step.bank = {
            "matrices": matrices,
            "prior": (pdf._means, pdf._covs),
            "posterior": (means, covs),
            "kalman_filters": kalmans,
        }
        pdf._set_bank(means, covs, kalmans)
        return logs if observed else None

    def _log_likelihoods(self, step: Step, y: Array) -> Array:
        arrays.check_shape(y, step.y.shape, "yt")
        if step.bank["kalman_filters"] is not None:
            return np.array([float(each.evidence_log(y)) for each in step.bank["kalman_filters"]])
        A, B, C, D, Q, R = step.bank["matrices"]
        means, covs = step.bank["prior"]
        return _kalman.step_bank(A, B, C, D, Q, R, y, step.cond, means, covs)[2]

    def _remember(self, step: Step, changing: bool) -> Any:
        dynamics = copy.deepcopy(self._transition) if changing else self._transition
        cloud = backward.Cloud(step.particles, step.weights, step.ancestors, step.cond, dynamics)
        kalmans = step.bank["kalman_filters"]
        matrices = step.bank["matrices"] if kalmans is None else _matrices_of(kalmans)
        return backward_marginalized.Bank(cloud, step.y, matrices, *step.bank["posterior"])

    def _smooth_back(self, history: list[Any], out: Estimates, moves: int, rng: Generator) -> None:
        backward_marginalized.smooth_banks(history, out, moves, rng)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "p_bt_btp": self._transition,
            "linear_size": self._model.n,
            "kalman_args": self._model.arguments(),
            "kalman_class": self._model.kalman_class,
            "kalman_params": self._model.kalman_params,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mixture, self._transition = state["posterior"], state["p_bt_btp"]
        self._model = _LinearPart(
            state["linear_size"],
            state["kalman_args"],
            state["kalman_class"],
            state["kalman_params"],
        )


class _LinearPart:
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
        known = (*_NAMES, "state_pdf")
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
        for name in _NAMES:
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
            if name not in _NAMES:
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
                for name, M in zip(_NAMES, matrices, strict=True)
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


def _matrices_of(kalmans: Any) -> tuple[Any, ...]:
    """The stacked A, B, C, D, Q and R that filter objects hold."""
    return tuple(
        [
            None
            if getattr(kalmans[0], name) is None
            else np.array([getattr(kalman, name) for kalman in kalmans])
            for name in _NAMES
        ]
    )
