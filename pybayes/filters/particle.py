"""The particle filter."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes._core.streams as streams
import pybayes.filters._backward as backward
import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._resampling as _resampling
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.filters._engine import ParticleEngine, Step, conditions
from pybayes.filters.base import Estimates, Filter
from pybayes.pdfs._parts import as_part, as_transition
from pybayes.pdfs.base import CPdf, Pdf
from pybayes.pdfs.empirical import EmpPdf


class ParticleFilter(ParticleEngine):
    r"""Sequential importance resampling, for any model given by two densities.

    Each step draws :math:`x_t^i` from a proposal q, by default the transition, and multiplies the
    particle's weight by

    .. math:: p(y_t \mid x_t^i) \, p(x_t^i \mid x_{t-1}^i) \,/\, q(x_t^i \mid x_{t-1}^i, y_t)

    So `init_pdf` is the prior on the step before the first observation.

    Parameters
    ----------
    n : int
        The number of particles.
    init_pdf : Pdf
        The particles are drawn from it. An `EmpPdf` of n particles becomes the posterior itself.
    p_xt_xtp : CPdf
        The density of the state given the previous one. If its condition is longer than that,
        the `cond` of each step is appended; otherwise `cond` is ignored.
    p_yt_xt : CPdf
        The density of the observation given the state, and then `cond` if it has room.
    proposal : CPdf or Filter, optional
        A density of the state given ``[previous state, yt]``, then `cond` if it has room. Or a
        filter, whose posterior is drawn from after ``bayes(yt, previous state)``, particle by
        particle. A step with a missing coordinate draws from `p_xt_xtp` instead.
    resampling : {"systematic", "stratified", "residual", "multinomial"}
    resample_threshold : float
        Resample when the effective sample size falls below this share of n: 1 means after every
        step, and 0 never.
    regularize : bool or float
        Blur the particles by a normal kernel after resampling, keeping their mean and covariance,
        so that a static parameter does not collapse to one value. A number is the kernel's width
        as a share of the cloud's; True takes Silverman's rule.
    state_angles : sequence of int
        The coordinates that are angles in radians, whose moments are taken round the circle. Those
        that `p_xt_xtp` declares need not be given, nor those of a sensor whose `f` is None.
    rng : seed or Generator, optional
        By default the stream that ``np.random.seed`` sets.

    Notes
    -----
    The three densities and the three resampling settings are attributes, which may be replaced
    between steps.

    Examples
    --------
    >>> walk = pb.MLinGaussCPdf(cov=[[1.0]], A=[[1.0]], b=[0.0])
    >>> pf = pb.ParticleFilter(100_000, pb.GaussPdf([0.0], [[0.0]]), walk, walk, rng=0)
    >>> pf.run([1.0, 2.0]).means.round(1).ravel()
    array([0.5, 1.4])
    """

    __slots__ = ("_j", "_observation", "_proposal", "_sensor_k", "_transition", "_transition_k")

    def __init__(
        self,
        n: int,
        init_pdf: Pdf,
        p_xt_xtp: CPdf,
        p_yt_xt: CPdf,
        proposal: CPdf | Filter | None = None,
        *,
        resampling: str = "systematic",
        resample_threshold: float = 1.0,
        regularize: bool | float = False,
        state_angles: Sequence[int] = (),
        rng: Any = None,
    ) -> None:
        count = arrays.as_count(n, 1, "n")
        if not isinstance(init_pdf, Pdf):
            raise TypeError(f"init_pdf must be a Pdf, got {init_pdf!r}")
        self._set_options(ParticleFilter, resampling, resample_threshold, regularize, rng)
        size, angles = init_pdf.shape(), []
        self._set_model(size, p_xt_xtp, p_yt_xt, proposal)
        if not (isinstance(state_angles, tuple) and len(state_angles) == 0):
            angles = arrays.as_angles(state_angles, size, "state_angles").tolist()
        if not isinstance(init_pdf, EmpPdf):
            init_pdf = EmpPdf(self._first_draws(init_pdf, count), init_pdf.rv)
        self._set_posterior(init_pdf, count)
        if angles:
            self._pdf._angles = sorted({*self._pdf._angles, *angles})
        self._note_model_angles()

    def _set_model(self, size: int, p_xt_xtp: Any, p_yt_xt: Any, proposal: Any) -> None:
        dynamics = as_transition(p_xt_xtp, size, "p_xt_xtp")
        sensor = as_part(p_yt_xt, "p_yt_xt", True)
        if sensor.cond_shape() < size:
            raise ValueError(f"p_yt_xt must have cond_shape {size}, got {sensor.cond_shape()}")
        if isinstance(proposal, CPdf):
            longest = max(dynamics.cond_shape(), sensor.cond_shape())
            widths = sorted({size + sensor.shape(), longest + sensor.shape()})
            if proposal.shape() != size or proposal.cond_shape() not in widths:
                raise ValueError(
                    f"proposal must have shape {size} and cond_shape "
                    f"{' or '.join(map(str, widths))}, for the previous state and the observation; "
                    f"got {proposal.shape()} and {proposal.cond_shape()}"
                )
        elif not (proposal is None or isinstance(proposal, Filter)):
            raise TypeError(f"proposal must be a CPdf, a Filter or None, got {proposal!r}")
        self._transition, self._observation, self._proposal = dynamics, sensor, proposal
        self._note_sizes(size)

    def _note_sizes(self, size: int) -> None:
        self._j, self._sensor_k = self._observation.shape(), self._observation.cond_shape() - size
        self._transition_k = self._transition.cond_shape() - size

    def _note_model_angles(self) -> None:
        self._note_angles(self._transition, 0)
        self._note_angles(self._observation, self._observation.shape())

    @property
    def p_xt_xtp(self) -> CPdf:
        """The density of the state given the previous one."""
        return self._transition

    @p_xt_xtp.setter
    def p_xt_xtp(self, value: CPdf) -> None:
        self._set_model(self._pdf.shape(), value, self._observation, self._proposal)
        self._note_model_angles()

    @property
    def p_yt_xt(self) -> CPdf:
        """The density of the observation given the state."""
        return self._observation

    @p_yt_xt.setter
    def p_yt_xt(self, value: CPdf) -> None:
        self._set_model(self._pdf.shape(), self._transition, value, self._proposal)
        self._note_model_angles()

    @property
    def proposal(self) -> CPdf | Filter | None:
        """What `bayes` draws the particles from, if not the transition."""
        return self._proposal

    @proposal.setter
    def proposal(self, value: CPdf | Filter | None) -> None:
        self._set_model(self._pdf.shape(), self._transition, self._observation, value)

    @property
    def emp(self) -> EmpPdf:
        """The posterior, by its name in PyBayes 0.3. Another cloud may be assigned."""
        pdf: Any = self._pdf
        return pdf

    @emp.setter
    def emp(self, value: EmpPdf) -> None:
        if not isinstance(value, EmpPdf) or value.shape() != self._pdf.shape():
            raise ValueError(f"emp must be an EmpPdf of shape {self._pdf.shape()}, got {value!r}")
        angles = self._pdf._angles
        self._set_posterior(value, len(value.particles))
        self._pdf._angles = sorted({*self._pdf._angles, *angles})

    def update(
        self, yt: ArrayLike, cond: ArrayLike | None = None, *, p_yt_xt: CPdf | None = None
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        Parameters
        ----------
        yt : array_like, (j,)
            NaN where missing.
        cond : array_like, (k,), optional
            What the sensor's condition holds after the state.
        p_yt_xt : CPdf, optional
            Another sensor, of any size, for this call alone.
        """
        other = None if p_yt_xt is None else [("proposal", None), ("p_yt_xt", p_yt_xt)]
        self._take(yt, cond, False, True, other)

    def smooth(self, ys: ArrayLike, conds: ArrayLike | None = None, *, moves: int = 4) -> Estimates:
        """As `run`, but each step's moments are given all of `ys`.

        It samples n paths backwards through the stored clouds, so time and memory grow as T n.
        `p_xt_xtp` must have `eval_log`.

        Parameters
        ----------
        moves : int
            How many other predecessors each path is offered at each step, by Metropolis' rule.
            With 0 the paths are the filter's own lines of descent, which merge quickly.
        """
        return self._smooth(ys, conds, moves)

    def _kernel_form(self) -> Any:
        pdf = self._pdf
        if self._proposal is not None or self._regularize or pdf._angles:
            return None
        if not self._has_plain_cloud() or overrides(pdf, EmpPdf, ("transition_using",)):
            return None
        model = self._transition._kernel_form(), self._observation._kernel_form()
        return None if model[0] is None or model[1] is None else model

    def _observation_size(self) -> int:
        return self._j

    def _cond_size(self, given: Any, axis: int, moving: bool, weighing: bool) -> int:
        first, second = self._transition_k, self._sensor_k
        if not moving:
            return second
        if not weighing:  # `evidence_log` may need the sensor's
            return first or (0 if given is None else second)
        if first and second and first != second:
            raise ValueError(
                f"p_xt_xtp takes a cond of size {first} and p_yt_xt one of size {second}: "
                "call predict() and update(), each with its own"
            )
        return first or second

    def _advance(self, step: Step, observed: bool, rng: Generator) -> Any:
        step.transition, step.sensor = self._transition, self._observation
        if step.moving:
            previous = self._pdf._points
            conds = conditions(self._transition, previous, step.cond)
            if observed and self._proposal is not None and _numpy.all_finite(step.y):
                self._propose(step, conds, rng)
            elif conds is previous and overrides(self._pdf, EmpPdf, ("transition_using",)):
                step.particles = self._move_one_by_one(rng)
            else:
                step.particles = self._transition._draw(conds, rng)
        return self._log_likelihoods(step, step.y) if observed else None

    def _log_likelihoods(self, step: Step, y: Array) -> Array:
        sensor = step.sensor
        conds = conditions(sensor, step.particles, step.cond)
        if _numpy.all_finite(y):
            return sensor._log_density(_densities.as_row(y), conds)
        return sensor._log_marginal(_densities.as_row(y), conds)

    def _move_one_by_one(self, rng: Generator) -> Array:
        pdf: Any = self._pdf
        pdf.particles = pdf.particles.copy()
        with streams.global_stream_from(rng):
            for i in range(len(pdf.particles)):
                pdf.transition_using(i, self._transition)
        self._pdf._refresh()
        return self._pdf._points

    def _propose(self, step: Step, conds: Array, rng: Generator) -> None:
        """Draw from the proposal, and correct the prior weights for it."""
        previous, proposal = self._pdf._points, self._proposal
        if isinstance(proposal, CPdf):
            pdf = proposal
            has_room = pdf.cond_shape() > previous.shape[1] + len(step.y)
            known = np.concatenate([step.y, step.cond]) if has_room else step.y
            given = _resampling.join(previous, known)
            step.particles = pdf._draw(given, rng)
            proposed = pdf._log_density(step.particles, given)
        else:
            step.particles, proposed = _draw_from_filter(proposal, previous, step.y, rng)
        if not _densities.all_above(proposed, -math.inf):
            raise ValueError("the proposal must have a finite log density at its own draws")
        logs = self._transition._log_density(step.particles, conds)
        logs -= proposed
        logs += -math.log(len(logs)) if step.log_priors is None else step.log_priors
        step.log_priors = logs

    def _remember(self, step: Step, changing: bool) -> Any:
        dynamics = copy.deepcopy(step.transition) if changing else step.transition
        return backward.Cloud(step.particles, step.weights, step.ancestors, step.cond, dynamics)

    def _smooth_back(self, history: list[Any], out: Estimates, moves: int, rng: Generator) -> None:
        backward.smooth_particles(history, self._pdf._angles, out, moves, rng)

    def __getstate__(self) -> dict[str, Any]:
        model = {"p_xt_xtp": self._transition, "p_yt_xt": self._observation}
        return {**super().__getstate__(), **model, "proposal": self._proposal}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._transition, self._observation = state["p_xt_xtp"], state["p_yt_xt"]
        self._proposal = state["proposal"]
        self._resume(ParticleFilter, state)
        self._note_sizes(self._transition.shape())
        if "regularize" not in state:  # 1.0.0 did not mark the posterior's angles
            self._note_model_angles()


def _draw_from_filter(
    proposal: Any, previous: Array, y: Array, rng: Generator
) -> tuple[Array, Array]:
    """One draw for each particle from the filter's posterior, and its log density there."""
    count, size = previous.shape
    draws, logs = np.empty((count, size)), np.empty(count)
    with streams.global_stream_from(rng):
        for i in range(count):
            proposal.bayes(y.copy(), _densities.get_row(previous, i))
            pdf = as_part(proposal.posterior(), "the posterior of proposal", True)
            if pdf.shape() != size or pdf.cond_shape():
                raise ValueError(
                    f"the posterior of proposal must be a Pdf of shape {size}, "
                    f"got shape {pdf.shape()} and cond_shape {pdf.cond_shape()}"
                )
            draw = pdf._draw(rows.NO_COND, rng)
            _densities.set_row(draws, i, draw)
            logs[i] = pdf._log_density(draw, rows.NO_COND).item()
    return draws, logs
