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
from pybayes._core.callbacks import Callback, Function
from pybayes._core.state import TrackedArray, TrackedCovariance
from pybayes._core.types import Array
from pybayes.filters._engine import ParticleEngine, Step, conditions
from pybayes.filters.base import Estimates, Filter
from pybayes.filters.kalman import KalmanFilter
from pybayes.pdfs._parts import as_part, as_transition
from pybayes.pdfs.base import CPdf, Pdf
from pybayes.pdfs.empirical_base import regularized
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
    kalman_params : callable or dict, optional
        From the particles of b, (N, d), to a dict of stacks (N, rows, columns) under any of the
        names ``A B C D Q R``, which take the place of those in `kalman_args`. A stack of scalars
        may be (N,). Or a dict with a function for each stack, which may be compiled. By default b
        is one number, the variance of both noises: Q = b I and R = b I.
    resampling, resample_threshold, regularize, rng
        As for `ParticleFilter`. The kernel of `regularize` blurs b alone, and by default its
        logarithm.

    Examples
    --------
    >>> start = pb.ProdPdf([pb.GaussPdf([0.0], [[1.0]]), pb.UniPdf([0.5], [2.0])])
    >>> matrices = {"A": [[1.0]], "C": [[1.0]]}
    >>> mpf = pb.MarginalizedParticleFilter(1000, start, pb.GammaCPdf(0.1), matrices, rng=0)
    >>> mpf.run([0.3, 1.1, 0.8]).means.shape  # a, then b
    (3, 2)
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
        kalman_params: Callable[[Array], Mapping[str, Any]] | Mapping[str, Function] | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 1.0,
        regularize: bool | float = False,
        rng: Any = None,
    ) -> None:
        count = arrays.as_count(n, 1, "n")
        if not isinstance(init_pdf, Pdf):
            raise TypeError(f"init_pdf must be a Pdf, got {init_pdf!r}")
        size = as_part(p_bt_btp, "p_bt_btp", True).shape()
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
        self._set_options(
            MarginalizedParticleFilter, resampling, resample_threshold, regularize, rng
        )
        if isinstance(init_pdf, MarginalizedEmpPdf):
            self._mixture = init_pdf
            arrays.check_shape(init_pdf.particles, ("N", size), "the particles of init_pdf")
        else:
            draws = self._first_draws(init_pdf, count)
            means, particles = draws[:, :linear].copy(), draws[:, linear:].copy()
            covs = np.tile(np.eye(linear), (count, 1, 1))
            self._mixture = from_stacks(means, covs, particles, init_pdf.rv)
        self._set_posterior(self._mixture, count)
        self._note_angles(self._transition, 0)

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
        self._note_angles(self._transition, 0)

    @property
    def memp(self) -> MarginalizedEmpPdf:
        """The posterior, by its name in PyBayes 0.3."""
        return self._mixture

    @property
    def kalmans(self) -> Any:
        """Each particle's Kalman filter, in an array of objects that is made on demand.

        Their posteriors are ``memp.gausses``. Edits count in the next step, which replaces them.
        """
        pdf, model, step = self._mixture, self._model, self._latest
        pdf._refresh()
        gausses, kalmans = pdf.gausses, pdf._kalmans
        if kalmans is None or [id(each.posterior()) for each in kalmans] != list(map(id, gausses)):
            j = model.j or (0 if step is None or step.y is None else len(step.y))
            k = model.k or (0 if step is None else len(step.cond))
            matrices, varying = model.matrices(pdf._points, j, k, "")
            pdf._kalmans = model.objects(kalmans, matrices, varying, gausses)
            gausses[:] = [each.posterior() for each in pdf._kalmans]
        return pdf._kalmans

    def update(self, yt: ArrayLike, cond: ArrayLike | None = None) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        Parameters
        ----------
        yt : array_like, (j,)
            NaN where missing.
        cond : array_like, (k,), optional
            The control input of D.
        """
        self._take(yt, cond, False, True, None)

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None, *, moves: int = 4) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`.

        Paths of b are sampled backwards as in `ParticleFilter.smooth`, which describes `moves`,
        and a is integrated out exactly. `p_bt_btp` must have `eval_log`, and C Q C' + R must be
        positive definite.
        """
        return self._smooth(ys, conds, moves)

    def _observation_size(self) -> int:
        return self._model.j

    def _cond_size(self, given: Any, axis: int, moving: bool, weighing: bool) -> int:
        room = self._transition.cond_shape() - self._transition.shape()
        if given is None and not (moving and weighing):  # `matrices` tells if B or D needs one
            return room if moving else 0
        size = self._model.k or room
        if size or given is None or self._model.kalman_params is None:
            return size
        shape = arrays.as_floats(given, "cond").shape  # it may be meant for a varying B or D
        return shape[axis] if len(shape) > axis else 1

    def _advance(self, step: Step, observed: bool, rng: Generator) -> Any:
        pdf, model, y, u = self._mixture, self._model, step.y, step.cond
        if step.moving:
            step.transition, conds = self._transition, conditions(self._transition, pdf._points, u)
            step.particles = self._transition._draw(conds, rng)
        needed = "ABQ" if y is None else "ABCDQR" if step.moving else "CDR"
        j = model.j if y is None else len(y)
        matrices, varying = model.matrices(step.particles, j, len(u), needed)
        kalmans = pdf._kalmans
        if model.kalman_class is KalmanFilter and not model.edited(kalmans, matrices, varying):
            A, B, C, D, Q, R = matrices
            if y is None:  # as a whole step with nothing observed
                C, D, R, y = np.zeros((1, model.n)), None, np.ones((1, 1)), np.full(1, np.nan)
            elif not step.moving:  # as one of a state that stands still
                A, B, Q = np.eye(model.n), None, np.zeros((model.n, model.n))
            means, covs, logs = _kalman.step_bank(A, B, C, D, Q, R, y, u, pdf._means, pdf._covs)
            matrices, kalmans = (A, B, C, D, Q, R), None
        else:
            control = u if len(u) and not (matrices[1] is None and matrices[3] is None) else None
            with streams.global_stream_from(rng):
                priors = list(map(GaussPdf, pdf._means.copy(), pdf._covs.copy()))
                kalmans = model.objects(kalmans, matrices, varying, priors)
                means, covs, logs = _step_objects(kalmans, y, control, step.moving)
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
        if step.bank["kalman_filters"] is not None:
            return np.array([float(each.evidence_log(y)) for each in step.bank["kalman_filters"]])
        A, B, C, D, Q, R = step.bank["matrices"]
        means, covs = step.bank["prior"]
        return _kalman.step_bank(A, B, C, D, Q, R, y, step.cond, means, covs)[2]

    def _blurred(self, points: Array, weights: Array, bandwidth: float, rng: Generator) -> Array:
        drawn = self._pdf._points
        if self._model.kalman_params is None and _densities.all_above(points, 0):  # b is a variance
            return np.exp(regularized(np.log(drawn), np.log(points), weights, bandwidth, rng))
        return regularized(drawn, points, weights, bandwidth, rng)

    def _remember(self, step: Step, changing: bool) -> Any:
        dynamics = copy.deepcopy(step.transition) if changing else step.transition
        cloud = backward.Cloud(step.particles, step.weights, step.ancestors, step.cond, dynamics)
        kalmans = step.bank["kalman_filters"]
        matrices = step.bank["matrices"] if kalmans is None else _matrices_of(kalmans)
        return backward_marginalized.Bank(cloud, step.y, matrices, *step.bank["posterior"])

    def _smooth_back(self, history: list[Any], out: Estimates, moves: int, rng: Generator) -> None:
        backward_marginalized.smooth_banks(history, self._pdf._angles, out, moves, rng)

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
        self._resume(MarginalizedParticleFilter, state)
        if "regularize" not in state:  # 1.0.0 did not mark the posterior's angles
            self._note_angles(self._transition, 0)


class _LinearPart:
    """The arguments of `MarginalizedParticleFilter` that describe its n linear states.

    `j` and `k` count the outputs and the controls; each is 0 if `kalman_args` does not tell.
    """

    __slots__ = ("_callbacks", "extras", "fixed", "j", "k", "kalman_class", "kalman_params", "n")

    def __init__(self, n: int, kalman_args: Any, kalman_class: Any, kalman_params: Any) -> None:
        if not isinstance(kalman_args, Mapping):
            raise TypeError(f"kalman_args must be a dict, got {kalman_args!r}")
        if not (isinstance(kalman_class, type) and issubclass(kalman_class, Filter)):
            raise TypeError(f"kalman_class must be a subclass of Filter, got {kalman_class!r}")
        if isinstance(kalman_params, Mapping):
            kalman_params = {
                name: Callback(function, f"kalman_params[{name!r}]", (1, 1), True).function
                for name, function in kalman_params.items()
            }
        elif not (kalman_params is None or callable(kalman_params)):
            raise TypeError(
                f"kalman_params must be callable, a dict or None, got {kalman_params!r}"
            )
        if kalman_args.get("state_pdf") is not None:
            raise ValueError("kalman_args must not hold state_pdf: each particle gets its own")
        known = (*_NAMES, "state_pdf")
        self.extras = {name: value for name, value in kalman_args.items() if name not in known}
        if self.extras and kalman_class is KalmanFilter:
            raise TypeError(f"kalman_args may hold A B C D Q R, got {next(iter(self.extras))!r}")
        self.n, self.j, self.k = n, 0, 0
        self.kalman_class: Any = kalman_class
        self.kalman_params = kalman_params
        self._callbacks: dict[str, Callback] = {}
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

    def matrices(
        self, particles: Array, j: int, k: int, needed: str
    ) -> tuple[tuple[Any, ...], Any]:
        """A, B, C, D, Q and R, each shared, stacked or None; and the names of those that vary.

        A varying one is None too if its size is unknown, which is an error if it is `needed`.
        """
        if self.kalman_params is None:
            if not _densities.all_above(particles, -5e-324):
                raise ValueError(f"b is a variance, but a particle has drawn {particles.min()}")
            varying = {"Q": _times_identity(particles, self.n), "R": _times_identity(particles, j)}
        else:
            varying = self._varying(particles, j, k, needed)
        found = []
        for name in _NAMES:
            matrix, parameter = varying.get(name), self.fixed.get(name)
            if matrix is None and parameter is not None:
                matrix = parameter.checked()
                if not k and name in needed and name in "BD":
                    raise ValueError(f"{name} needs a control input, but cond is missing")
            if matrix is None and name in needed and name not in "BD":
                raise ValueError(f"neither kalman_args nor kalman_params gives the matrix {name}")
            found.append(matrix)
        return tuple(found), varying

    def _varying(self, particles: Array, j: int, k: int, needed: str) -> dict[str, Array]:
        separate = type(self.kalman_params) is dict
        result = self.kalman_params if separate else self.kalman_params(_numpy.copied(particles))
        if not isinstance(result, (dict, Mapping)):
            raise TypeError(f"kalman_params must return a dict, got {type(result).__name__}")
        count, varying = len(particles), {}
        if not j and np.ndim(result.get("C", 0)) == 3:  # no observation has told its size yet
            j = np.shape(result["C"])[1]
        for name, value in result.items():
            if name not in _NAMES:
                raise ValueError(f"kalman_params may return A B C D Q R, got {name!r}")
            label, shape = _LABELS[name], _shape(name, self.n, j, k)
            if value is not None and name in needed and 0 in shape:
                raise ValueError(f"{label} needs a control input, but cond is missing")
            if value is None or 0 in shape:
                continue
            if separate:
                if name not in self._callbacks or self._callbacks[name].shape != shape:
                    self._callbacks[name] = Callback(value, name, shape, True, label, True)
                value = self._callbacks[name].evaluate(particles)
            stack = _numpy.copied(arrays.as_floats(value, label))  # the function may reuse it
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

    def edited(self, kalmans: Any, matrices: Any, varying: Any) -> bool:
        """Tell whether a user has changed the `KalmanFilter` objects that were made to be seen."""
        for kalman in () if kalmans is None else kalmans:
            if type(kalman) is not KalmanFilter or vars(kalman):
                return True
            for name, matrix in zip(_NAMES, matrices, strict=True):
                shared = matrix is not None and name not in varying
                if shared and not np.array_equal(getattr(kalman, name), matrix):
                    return True
        return False

    def objects(self, parents: Any, matrices: Any, varying: Any, posteriors: Any) -> Any:
        """A `kalman_class` at each of `posteriors`: a new one, or a copy of its parent.

        Siblings share their parent, and a step may be undone, so no parent is changed.
        """
        if parents is None and (matrices[2] is None or matrices[5] is None):
            raise ValueError(
                "the number of outputs is unknown before the first observation: "
                "give C or R in kalman_args, or start with bayes()"
            )
        kalmans = np.empty(len(posteriors), dtype=object)
        for i, posterior in enumerate(posteriors):
            own = {
                name: (M if M.ndim == 2 else M[i]).copy()
                for name, M in zip(_NAMES, matrices, strict=True)
                if M is not None and (parents is None or name in varying)
            }
            if parents is None:
                kalmans[i] = self.kalman_class(**own, **self.extras, state_pdf=posterior)
            else:
                kalmans[i] = _resumed(parents[i], own, posterior, self.extras)
        return kalmans


def _step_objects(kalmans: Any, y: Any, u: Any, moving: bool) -> tuple[Array, Array, Array]:
    """`step_bank` by filter objects."""
    means, covs, logs = [], [], []
    for kalman in kalmans:
        control = None if u is None else u.copy()
        if y is None:
            kalman.predict(control)
        else:
            (kalman.bayes if moving else kalman.update)(y.copy(), control)
        pdf = kalman.posterior()
        means.append(pdf.mean())
        covs.append(pdf.covariance())
        logs.append(0.0 if y is None else kalman.evidence_log(y))
    return np.array(means, np.float64), np.array(covs, np.float64), np.array(logs, np.float64)


def _shape(name: str, n: int, j: Any, k: Any) -> tuple[Any, Any]:
    return (n if name in "ABQ" else j), (k if name in "BD" else j if name == "R" else n)


def _times_identity(variances: Array, size: int) -> Array:
    stack = variances.reshape(-1, 1, 1)
    return stack if size == 1 else stack * np.eye(size)


def _resumed(parent: Any, own: dict[str, Array], given: Any, extras: Any) -> Any:
    """A copy of a filter with other matrices, and with the moments of the `given` posterior."""
    kalman = copy.deepcopy(parent, {id(value): value for value in extras.values()})
    for name, matrix in own.items():
        setattr(kalman, name, matrix)
    pdf = kalman.posterior()
    if not (_numpy.same(pdf.mean(), given.mu) and _numpy.same(pdf.covariance(), given.R)):
        pdf.mu, pdf.R = given.mean(), given.covariance()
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
