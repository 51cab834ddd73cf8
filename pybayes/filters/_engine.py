"""The engine of both particle filters: moving, weighing and resampling, step by step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes._core.streams as streams
import pybayes.pdfs._rows as rows
import pybayes.wrappers._bootstrap as _bootstrap
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._random as _random
import pybayes.wrappers._resampling as _resampling
from pybayes._core.errors import name_step, warn
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.filters.base import Estimates, Filter, blank_estimates, step_through
from pybayes.pdfs.base import CPdf
from pybayes.pdfs.empirical import EmpPdf
from pybayes.pdfs.empirical_base import CloudPdf, regularized, scheme_number, unwrapped
from pybayes.pdfs.empirical_marginalized import MarginalizedEmpPdf

_INFINITY, _NO_COND = math.inf, arrays.NOTHING
_LARGE_CLOUD = 1024  # numbers; from here on, malloc would return a step's memory to the system
_HALVES = ("predict", "update")
_SETTINGS = (
    "resampling", "resample_threshold", "regularize", "p_bt_btp", "p_xt_xtp", "p_yt_xt", "proposal"
)  # fmt: skip
_STEP_PARTS = ("bayes", "posterior", "evidence_log", *_HALVES, *_SETTINGS)
_CLOUD_METHODS = ("normalise_weights", "mean", "covariance", "resample", "get_resample_indices")
_SAVED = (
    "y", "cond", "particles", "log_priors", "log_likelihood", "effective_size", "sensor", "bank"
)  # fmt: skip
_COLLAPSED = (
    "the particle cloud has collapsed: every particle gives the observation {} zero likelihood. "
    "More particles, a wider observation density or a better proposal may help"
)
_TOO_FEW = (
    "too few particles explain an observation for regularize to spread them, so the posterior will "
    "be too narrow and may be far off. Use more particles, or a narrower prior"
)
_BLURRED = "regularize may have moved a particle out of range; if so, filter its logarithm or logit"


class CollapseError(ValueError):
    """No particle can explain an observation, so the estimate of the likelihood is zero."""


class Step:
    """What `evidence_log` and the smoothers need of a step. Its arrays are never written to.

    `y` is None after `predict` alone, and `moving` false after `update` alone.
    """

    __slots__ = (
        "ancestors", "bank", "cond", "effective_size", "log_likelihood", "log_priors", "moving",
        "particles", "sensor", "transition", "weights", "y",
    )  # fmt: skip

    y: Any
    cond: Array
    moving: bool
    transition: Any
    sensor: Any
    particles: Any  # moved
    log_priors: Any  # their log weights before the observation; None if equal
    weights: Any  # after it
    ancestors: Any  # which of them resampling kept; None if there was none
    log_likelihood: float
    effective_size: float
    bank: Any  # of the marginalized filter: its Kalman filters' part of the step


def _new_step(y: Any, cond: Array, moving: bool) -> Step:
    """Compiled, this is quicker than a constructor."""
    step = Step.__new__(Step)
    step.y, step.cond, step.moving = y, cond, moving
    step.log_likelihood = step.effective_size = 0.0
    step.transition = step.sensor = step.particles = step.log_priors = None
    step.weights = step.ancestors = step.bank = None
    return step


class ParticleEngine(Filter):
    """What the particle filters do alike. A subclass supplies the methods that raise here.

    A step replaces the posterior's arrays and never writes to them, so undoing one is cheap.
    """

    __slots__ = (
        "_buffers", "_built_in", "_latest", "_pdf", "_regularize", "_rng", "_scheme", "_steps",
        "_threshold",
    )  # fmt: skip

    def _set_options(
        self, built_in: Any, resampling: str, threshold: float, regularize: Any, rng: Any
    ) -> None:
        self._built_in, self._scheme = built_in, scheme_number(resampling)
        self._threshold, self._regularize = _as_threshold(threshold), _as_bandwidth(regularize)
        self._rng = None if rng is None else arrays.as_generator(rng)
        self._steps = 0
        self._latest: Step | None = None
        self._buffers: _resampling.Buffers | None = None

    def _first_draws(self, init_pdf: CPdf, count: int) -> Array:
        rng, size = arrays.as_generator(self._rng), init_pdf.shape()
        if overrides(init_pdf, CPdf, ("samples",)):
            with streams.global_stream_from(rng):
                draws = init_pdf.samples(count)
            return rows.as_draws(draws, count, size, init_pdf._result_of("samples"))
        outer = self._enter(count, size)
        try:
            return init_pdf._draw(np.empty((count, 0)), rng)
        finally:
            self._leave(outer)

    def _set_posterior(self, pdf: CloudPdf, count: int) -> None:
        pdf._refresh()
        if pdf._count() != count:
            raise ValueError(f"init_pdf must have n = {count} particles, got {pdf._count()}")
        self._pdf = pdf

    def _note_angles(self, density: CPdf, first: int) -> None:
        """Mark the particles' angles that `density` knows, whose [x, cond] has them at `first`."""
        pdf = self._pdf
        for position in density._angle_positions():
            column = position - first
            if 0 <= column < pdf._points.shape[1] and column not in pdf._angles:
                pdf._angles = sorted([*pdf._angles, column])

    @property
    def resampling(self) -> str:
        """The name of the resampling scheme."""
        return _resampling.SCHEMES[self._scheme]

    @resampling.setter
    def resampling(self, value: str) -> None:
        self._scheme = scheme_number(value)

    @property
    def resample_threshold(self) -> float:
        """The share of N below which the effective sample size sets off resampling."""
        return self._threshold

    @resample_threshold.setter
    def resample_threshold(self, value: float) -> None:
        self._threshold = _as_threshold(value)

    @property
    def regularize(self) -> bool | float:
        """Whether a kernel blurs the particles after resampling, or its bandwidth."""
        return self._regularize

    @regularize.setter
    def regularize(self, value: bool | float) -> None:
        self._regularize = _as_bandwidth(value)

    @property
    def effective_size(self) -> float:
        """The effective sample size of the latest step's weights, before any resampling."""
        if self._latest is None:
            return self._pdf.effective_sample_size()
        return self._latest.effective_size

    def posterior(self) -> Any:
        """Return the weighted cloud: the filter's own object, which the next step changes."""
        return self._pdf

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        if not (overrides(self, self._built_in, _HALVES) and self._extends_halves()):
            self._take(yt, cond, True, True, None)
            return True
        filt: Any = self
        checkpoint = self._checkpoint()
        try:
            filt.predict(cond)
            filt.update(yt, cond)
        except BaseException:
            self._roll_back(checkpoint)
            raise
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        """Move one step on without an observation: the first half of `bayes`.

        The particles are drawn from the transition, as a proposal needs the observation.
        """
        self._take(None, cond, True, False, None)

    def evidence_log(self, yt: ArrayLike) -> float:
        """Return the log density of `yt` as the latest step predicted it.

        Between `predict` and `update` that is by the cloud as it stands, and nothing changes.
        """
        step = self._latest
        if step is None:
            raise RuntimeError("evidence_log() is about the latest step: call bayes() first")
        if step.y is None:
            return self._trial_evidence(yt, step.cond if len(step.cond) else None)
        y = arrays.as_observation(yt, len(step.y), "yt")
        if _numpy.same(y, step.y):
            return step.log_likelihood
        if _is_missing(y):
            return 0.0
        outer = self._enter(len(step.particles), self._pdf._rv.dimension)
        try:
            logs = self._log_likelihoods(step, y)
            return _weigh(step, logs, logs)[0]
        finally:
            self._leave(outer)

    def run(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        """Filter a series, leaving the filter where one `bayes` call a step would.

        The filter's present state is the prior, on the step before ``ys[0]``. Moments and
        `effective_sizes` are those of the weighted particles, before resampling adds its noise. If
        a step raises, the filter is left as it was before the call.

        Parameters
        ----------
        ys : array_like, (T, j) or (T,)
            Observations, NaN where missing.
        conds : array_like, (T, k) or (T,), optional
            The condition of each step.
        """
        return self._sweep(ys, conds, None)

    def _take(self, yt: Any, cond: Any, moving: bool, weighing: bool, settings: Any) -> None:
        """Take a step or half of one, under other `settings` if given; undo it if it fails."""
        number, checkpoint = self._steps, self._checkpoint()
        own: list[Any] = []
        outer = self._enter(self._pdf._count(), self._pdf._rv.dimension)
        try:
            if settings is not None or overrides(self, self._built_in, _SETTINGS):
                self._borrow(settings, own)
            y = None
            if weighing:
                size = self._observation_size() or max(arrays.as_floats(yt, "yt").size, 1)
                y = _numpy.copied(arrays.as_observation(yt, size, "yt"))
            u, size = _NO_COND, self._cond_size(cond, 0, moving, weighing)
            if size:
                u = _numpy.copied(arrays.as_condition(cond, size, "cond"))
            self._pdf._refresh()
            rng = self._rng or arrays.as_generator(None)
            self._step(_new_step(y, u, moving), rng, None, None, 0)
        except BaseException as error:
            self._roll_back(checkpoint)
            name_step(error, f"at step {number if moving else max(number - 1, 0)}")
            raise
        finally:
            self._leave(outer)
            for setting, value in reversed(own):
                setting.__set__(self, value)

    def _borrow(self, settings: Any, own: list[Any]) -> None:
        """Set what a subclass's properties give, and `settings`; `own` gets what they replace."""
        built_in, wanted = self._built_in, []
        for name in _SETTINGS:
            if hasattr(built_in, name) and overrides(self, built_in, (name,)):
                wanted.append((name, getattr(self, name)))
        for name, value in wanted + (settings or []):
            setting = getattr(built_in, name)
            own.append((setting, setting.__get__(self)))
            setting.__set__(self, value)

    def _extends_halves(self) -> bool:
        """Tell overrides of `predict` and `update` from methods that only share their names.

        Subclasses had such methods before this class did. An override calls its base's method.
        """
        for name in _HALVES:
            if not overrides(self, self._built_in, (name,)):
                continue
            method = getattr(self, name)
            code = getattr(getattr(method, "__wrapped__", method), "__code__", None)
            if not callable(method) or (code is not None and "bayes" in code.co_names):
                return False
            if code and name not in vars(self) and {name, "getattr"}.isdisjoint(code.co_names):
                warn(
                    f"bayes() passes over {type(self).__name__}.{name}(), which does not call its "
                    "base's. Override bayes() to use it, or rename it if it is no part of a step"
                )
                return False
        return True

    def _trial_evidence(self, yt: Any, cond: Any) -> float:
        checkpoint = self._checkpoint()
        try:
            self._take(yt, cond, False, True, [("resample_threshold", 0.0)])
            return 0.0 if self._latest is None else self._latest.log_likelihood
        except CollapseError:
            return -_INFINITY
        finally:
            self._roll_back(checkpoint)

    def _step(self, step: Step, rng: Generator, means: Any, covs: Any, row: int) -> None:
        """Move, weigh and resample; the moments go to one row of `means` and `covs`, if given."""
        pdf = self._pdf
        self._latest = None  # frees its arrays for this step to use
        step.log_priors = pdf._log_weights
        if not step.moving:  # the user may hold the posterior's array, and write to it
            step.particles = pdf._points if pdf._particles is None else pdf._points.copy()
        try:
            logs = self._advance(step, step.y is not None and not _is_missing(step.y), rng)
        except ValueError as error:
            if self._regularize and self._steps and len(error.args) == 1:
                error.args = (f"{error.args[0]} ({_BLURRED})",)
            raise
        if not _densities.all_above(step.particles, -_INFINITY):
            raise FloatingPointError("the particles overflowed: the model is unstable")
        pdf._particles, pdf._points = None, step.particles
        count, plain = len(step.particles), self._has_plain_cloud()

        if logs is None:
            step.weights, logs = pdf._current_weights(), step.log_priors
            effective = count if logs is None else 1 / np.dot(step.weights, step.weights)
            due = self._threshold == 1 or effective < self._threshold * count
            due = due and logs is not None and step.y is not None
        else:
            keep_logs = self._threshold < 1 or not plain
            step.weights = _numpy.new_vector(count) if keep_logs else logs
            step.log_likelihood, effective = _weigh(step, logs, step.weights)
            if step.log_likelihood == -_INFINITY:
                raise CollapseError(_COLLAPSED.format(step.y))
            due = self._threshold == 1 or effective < self._threshold * count
            if not (due and plain):
                equal = math.log(count) if step.log_priors is None else 0
                _numpy.subtract(logs, step.log_likelihood + equal)
        step.effective_size = effective

        pdf._set_weights(step.weights, logs)
        if not plain:
            self._moments_by_methods(step, means, covs, row)
        elif means is not None:
            pdf._write_moments(step.weights, means, covs, row)
        if due:
            self._resample(step, plain, rng)
        self._latest = step
        self._steps += step.moving

    def _has_plain_cloud(self) -> bool:
        kind = EmpPdf if isinstance(self._pdf, EmpPdf) else MarginalizedEmpPdf
        return not overrides(self._pdf, kind, _CLOUD_METHODS)

    def _moments_by_methods(self, step: Step, means: Any, covs: Any, row: int) -> None:
        pdf: Any = self._pdf
        if overrides(pdf, CloudPdf, ("normalise_weights",)):
            pdf.normalise_weights()
            self._pdf._refresh()
            step.weights = self._pdf._current_weights()
        if means is not None:
            means[row], covs[row] = pdf.mean(), pdf.covariance()

    def _resample(self, step: Step, plain: bool, rng: Generator) -> None:
        pdf, regularize = self._pdf, self._regularize
        if regularize is not False:
            points = unwrapped(pdf._points, step.weights, pdf._angles)
            pdf._particles, pdf._points = None, points
        if not plain and overrides(pdf, CloudPdf, ("resample",)):
            untyped: Any = pdf
            with streams.global_stream_from(rng):
                untyped.resample()
            pdf._refresh()
        else:
            step.ancestors = pdf._survivors(self._scheme, rng)
            pdf._select(step.ancestors)
        if regularize is not False:
            count, size = points.shape
            if regularize is True:  # Silverman's rule, the best for a normal posterior
                regularize = (4 / (count * (size + 2))) ** (1 / (size + 4))
            if step.effective_size < size + 1 < count:
                warn(_TOO_FEW)
            pdf._particles, pdf._points = None, self._blurred(points, step.weights, regularize, rng)

    def _blurred(self, points: Array, weights: Array, bandwidth: float, rng: Generator) -> Array:
        """The resampled particles under a kernel of the shape of the weighted `points`."""
        return regularized(self._pdf._points, points, weights, bandwidth, rng)

    def _smooth(self, ys: Any, conds: Any, moves: Any) -> Estimates:
        tries = arrays.as_count(moves, 0, "moves")
        if overrides(self._pdf, CloudPdf, ("resample",)):
            name = type(self._pdf).__name__
            raise NotImplementedError(
                f"smooth() needs each particle's parent, which {name}.resample() hides; "
                "override get_resample_indices() instead"
            )
        if self.regularize:
            raise NotImplementedError(
                "smooth() needs particles that move by the transition alone: set regularize to "
                "False. The last filtered estimate of a static parameter is its smoothed one"
            )
        checkpoint = self._checkpoint()
        history: list[Any] = []
        outer = self._enter(self._pdf._count(), self._pdf._rv.dimension)
        try:
            out = self._sweep(ys, conds, history)
            # A stream of its own, so that the filter's is left where `run` would leave it.
            after = self._checkpoint()
            rng = np.random.default_rng(arrays.as_generator(self._rng).integers(2**63, size=2))
            self._roll_back(after)
            if len(history) > 1:
                self._smooth_back(history, out, tries, rng)
        except BaseException:
            self._roll_back(checkpoint)
            raise
        finally:
            self._leave(outer)
        return out

    def _sweep(self, ys: Any, conds: Any, history: Any) -> Estimates:
        series = arrays.as_floats(ys, "ys")
        size = 0 if overrides(self, self._built_in, _SETTINGS) else self._observation_size()
        size = size or (max(series.shape[1], 1) if series.ndim > 1 else 1)
        series = arrays.as_series(series, size, "ys")
        count = len(series)
        out = blank_estimates(count, self._pdf.shape())
        sizes = out.effective_sizes = np.empty(count)
        if overrides(self, self._built_in, _STEP_PARTS):
            self._sweep_by_bayes(series, conds, history, out)
            return out

        width = self._cond_size(conds, 1, True, True)
        controls = arrays.as_conditions(conds, count, width, "conds") if width else None
        means, covs, evidences = out
        rng, u, t = arrays.as_generator(self._rng), arrays.NOTHING, 0
        first, checkpoint = self._steps, self._checkpoint()
        outer = self._enter(self._pdf._count(), self._pdf._rv.dimension)
        try:
            self._pdf._refresh()
            model = None if history is not None else self._kernel_form()
            while t < count:
                _numpy.check_signals()
                if model is not None:
                    t = self._sweep_in_kernel(model, series, controls, t, rng, out)
                    if t < 0:  # single steps will name the trouble
                        self._roll_back(checkpoint)
                        self._pdf._refresh()
                        model, t = None, 0
                if controls is not None:
                    u = _densities.get_row(controls, t)
                step = _new_step(_densities.get_row(series, t), u, True)
                self._step(step, rng, means, covs, t)
                _densities.set_item(evidences, t, step.log_likelihood)
                _densities.set_item(sizes, t, step.effective_size)
                if history is not None:
                    history.append(self._remember(step, False))
                t += 1
        except BaseException as error:
            self._roll_back(checkpoint)
            name_step(error, f"at step {first + t} (ys[{t}])")
            raise
        finally:
            self._leave(outer)
        return out

    def _sweep_in_kernel(
        self, model: Any, series: Array, conds: Any, first: int, rng: Generator, out: Any
    ) -> int:
        """Take what steps `_bootstrap.sweep` can, and return the next as it does."""
        pdf, results = self._pdf, (*out, out.effective_sizes)
        end, points, logs = _bootstrap.sweep(
            model[0], model[1], pdf._points, pdf._log_weights, series, conds, first, self._scheme,
            self._threshold, rng, results,
        )  # fmt: skip
        if end > first:
            pdf._particles, pdf._points = None, points
            pdf._set_weights(None if logs is None else _densities.exp(logs), logs)
            self._steps += end - first
        return end

    def _sweep_by_bayes(self, series: Array, conds: Any, history: Any, out: Any) -> None:
        """A subclass's own step may change anything, so the moments are those that it leaves."""
        first, checkpoint = self._steps + 1, self._checkpoint()
        try:
            for t, _ in step_through(self, series, conds, out):
                out.effective_sizes[t], step = self.effective_size, self._latest
                if history is None:
                    continue
                if step is None or step.y is None or not step.moving or self._steps != first + t:
                    raise NotImplementedError(
                        f"smooth() needs each step of {type(self).__name__} to be one call of its "
                        "base's bayes(), with no override of predict() or update()"
                    )
                history.append(self._remember(step, True))
        except BaseException:
            self._roll_back(checkpoint)
            raise

    def _enter(self, count: int, size: int) -> Any:
        """Let the arrays of a large cloud reuse this filter's memory, until `_leave`."""
        if count * size < _LARGE_CLOUD:
            return None
        if self._buffers is None:
            self._buffers = _resampling.Buffers()
        return self._buffers.enter()

    def _leave(self, outer: Any) -> None:
        if outer is not None and self._buffers is not None:
            self._buffers.leave(outer)

    def _checkpoint(self) -> tuple[Any, ...]:
        place = None if self._rng is None else _random.position(self._rng)
        return self._pdf._save(), self._latest, self._steps, place

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        cloud, self._latest, self._steps, place = checkpoint
        self._pdf._restore(cloud)
        if self._rng is not None:
            _random.rewind(self._rng, place)

    def _kernel_form(self) -> Any:
        """The transition and the sensor as `_bootstrap.sweep` takes them, if it can run all."""
        return None

    def _observation_size(self) -> int:
        """The number of outputs; 0 if the data must tell."""
        raise NotImplementedError

    def _cond_size(self, given: Any, axis: int, moving: bool, weighing: bool) -> int:
        """The size of the condition, 0 if it is of no use; an axis of the `given` one may tell."""
        raise NotImplementedError

    def _advance(self, step: Step, observed: bool, rng: Generator) -> Any:
        """Set a moving step's particles; if `observed`, return log-likelihoods in a new array."""
        raise NotImplementedError

    def _log_likelihoods(self, step: Step, y: Array) -> Array:
        """What `_advance` would have returned for another observation."""
        raise NotImplementedError

    def _remember(self, step: Step, changing: bool) -> Any:
        """What `_smooth_back` needs of the latest step, of a model that may be `changing`."""
        raise NotImplementedError

    def _smooth_back(self, history: list[Any], out: Estimates, moves: int, rng: Generator) -> None:
        """Replace the filtered moments in `out` by smoothed ones."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        step = self._latest
        return {
            **super().__getstate__(),
            "posterior": self._pdf,
            "resampling": _resampling.SCHEMES[self._scheme],
            "resample_threshold": self._threshold,
            "regularize": self._regularize,
            "rng": self._rng,
            "steps": self._steps,
            "latest": None if step is None else {name: getattr(step, name) for name in _SAVED},
        }

    def _resume(self, built_in: Any, state: dict[str, Any]) -> None:
        threshold, regularize = state["resample_threshold"], state.get("regularize", False)
        self._set_options(built_in, state["resampling"], threshold, regularize, state["rng"])
        self._pdf, self._steps = state["posterior"], state["steps"]
        if state["latest"] is not None:
            self._latest = _new_step(None, _NO_COND, True)
            unsaved = {"effective_size": math.nan, "sensor": state.get("p_yt_xt")}  # by 1.0.0
            for name, value in {**unsaved, **state["latest"]}.items():
                setattr(self._latest, name, value)


def conditions(pdf: CPdf, particles: Array, cond: Array) -> Array:
    """The conditions of a transition or a sensor: the particles, and `cond` if it has room."""
    if len(cond) == 0 or pdf.cond_shape() == particles.shape[1]:
        return particles
    return _resampling.join(particles, cond)


def _as_threshold(value: Any) -> float:
    share = value if type(value) is float else arrays.as_number(value, "resample_threshold")
    if not 0 <= share <= 1:
        raise ValueError(f"resample_threshold must be a share of n, in [0, 1]; got {value}")
    return share


def _as_bandwidth(value: Any) -> bool | float:
    if isinstance(value, (bool, np.bool_)):
        return bool(value)
    bandwidth = arrays.as_number(value, "regularize")
    if bandwidth < 0:
        raise ValueError(f"regularize must be True, False or a bandwidth above 0, got {value}")
    return bandwidth if bandwidth else False


def _is_missing(y: Array) -> bool:
    return not _numpy.all_finite(y) and all(map(math.isnan, y.tolist()))


def _weigh(step: Step, logs: Array, weights: Array) -> tuple[float, float]:
    """Add the prior log weights to `logs`; return the log evidence and the effective size."""
    log_total, effective = _resampling.weigh(logs, step.log_priors, weights)
    if log_total != log_total:
        raise ValueError("the log-likelihood of a particle is NaN or +inf")
    return log_total, effective
