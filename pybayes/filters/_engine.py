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
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._resampling as _resampling
from pybayes._core.errors import name_step
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.filters.base import Estimates, Filter, blank_estimates, step_through
from pybayes.pdfs.base import CPdf
from pybayes.pdfs.empirical import EmpPdf
from pybayes.pdfs.empirical_base import CloudPdf, scheme_number
from pybayes.pdfs.empirical_marginalized import MarginalizedEmpPdf

_CLOUD_METHODS = ("normalise_weights", "mean", "covariance", "resample", "get_resample_indices")
_COLLAPSED = (
    "the particle cloud has collapsed: every particle gives the observation {} zero likelihood. "
    "More particles, a wider observation density or a better proposal may help"
)


class CollapseError(ValueError):
    """No particle can explain an observation, so the estimate of the likelihood is zero."""


class Step:
    """What `evidence_log` and the smoothers need of a step. Its arrays are never written to."""

    __slots__ = (
        "ancestors",
        "bank",
        "cond",
        "log_likelihood",
        "log_priors",
        "particles",
        "weights",
        "y",
    )

    def __init__(self, y: Any, cond: Any, log_priors: Any) -> None:
        self.y, self.cond = y, cond
        # The moved particles, and their log weights before the observation (None if equal).
        self.particles: Any = None
        self.log_priors = log_priors
        # Their weights after it, and which of them resampling kept (None if there was none).
        self.weights: Any = None
        self.ancestors: Any = None
        self.log_likelihood = 0.0
        self.bank: Any = None  # of the marginalized filter: its Kalman filters' part of the step

    def saved(self) -> dict[str, Any]:
        """The part that outlives a series, as plain values."""
        names = ("y", "cond", "particles", "log_priors", "log_likelihood", "bank")
        return {name: getattr(self, name) for name in names}


def restored(saved: dict[str, Any]) -> Step:
    """The inverse of `Step.saved`."""
    step = Step(saved["y"], saved["cond"], saved["log_priors"])
    step.particles, step.bank = saved["particles"], saved["bank"]
    step.log_likelihood = saved["log_likelihood"]
    return step


class ParticleEngine(Filter):
    """What the particle filters do alike.

    A subclass supplies ``_advance``, ``_log_likelihoods`` and the sizes of its input.
    A step replaces the posterior's arrays and never writes to them, so undoing one is cheap.
    """

    __slots__ = ("_latest", "_pdf", "_rng", "_scheme", "_steps", "_threshold")

    def _set_options(self, resampling: str, resample_threshold: float, rng: Any) -> None:
        self.resampling, self.resample_threshold = resampling, resample_threshold
        self._rng = None if rng is None else arrays.as_generator(rng)
        self._steps = 0
        self._latest: Step | None = None

    def _set_posterior(self, pdf: CloudPdf, count: int) -> None:
        pdf._refresh()
        if pdf._count() != count:
            raise ValueError(f"init_pdf must have n = {count} particles, got {pdf._count()}")
        self._pdf = pdf
        # glibc hands freed memory back to the system, to be faulted in again at the next step,
        # once it exceeds twice the largest block (up to 32 MiB) that it has seen freed. So show
        # it one that is half of a step's working set. The block is never touched.
        np.empty(min(5 * count * pdf.shape(), 4_000_000))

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
        share = value if type(value) is float else arrays.as_number(value, "resample_threshold")
        if not 0 <= share <= 1:
            raise ValueError(f"resample_threshold must be a share of n, in [0, 1]; got {value}")
        self._threshold = share

    def posterior(self) -> Any:
        return self._pdf

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        number, checkpoint = self._steps, self._checkpoint()
        try:
            y = self._as_observation(yt).copy()
            size = self._cond_size(cond, 0)
            u = arrays.as_condition(cond, size, "cond").copy() if size else arrays.NOTHING
            self._pdf._refresh()
            self._step(y, u, arrays.as_generator(self._rng), None, 0)
        except BaseException as error:
            self._roll_back(checkpoint)
            name_step(error, f"at step {number}")
            raise
        return True

    def evidence_log(self, yt: ArrayLike) -> float:
        step = self._latest
        if step is None:
            raise RuntimeError("evidence_log() is about the latest step: call bayes() first")
        y = self._as_observation(yt)
        if _numpy.same(y, step.y):
            return step.log_likelihood
        if _is_missing(y):
            return 0.0
        logs = self._log_likelihoods(step, y)
        return _weigh(step, logs, logs)[0]

    def run(self, ys: ArrayLike, conds: ArrayLike | None = None) -> Estimates:
        """Filter a series, leaving the filter where one `bayes` call a step would.

        The filter's present state is the prior, on the step before ``ys[0]``. Moments are those of
        the weighted particles, before resampling adds its noise. If a step raises, the filter is
        left as it was before the call.

        Parameters
        ----------
        ys : array_like, (T, j) or (T,)
            Observations, NaN where missing.
        conds : array_like, (T, k) or (T,), optional
            The condition of each step.
        """
        return self._sweep(ys, conds, None)

    def _smooth(self, ys: Any, conds: Any, moves: Any) -> Estimates:
        tries = arrays.as_count(moves, 0, "moves")
        if overrides(self._pdf, CloudPdf, ("resample",)):
            name = type(self._pdf).__name__
            raise NotImplementedError(
                f"smooth() needs each particle's parent, which {name}.resample() hides; "
                "override get_resample_indices() instead"
            )
        checkpoint = self._checkpoint()
        history: list[Any] = []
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
        return out

    def _sweep(self, ys: Any, conds: Any, history: Any) -> Estimates:
        series = self._as_series(ys)
        count, width = len(series), self._cond_size(conds, 1)
        out = blank_estimates(count, self._pdf.shape())
        first, checkpoint = self._steps, self._checkpoint()
        if overrides(self, ParticleEngine, ("bayes", "posterior", "evidence_log")):
            try:
                self._sweep_by_bayes(series, conds, history, out)
            except BaseException:
                self._roll_back(checkpoint)
                raise
            return out

        controls = arrays.as_conditions(conds, count, width, "conds") if width else None
        rng, u, evidences, t = arrays.as_generator(self._rng), arrays.NOTHING, [], 0
        try:
            self._pdf._refresh()
            for t in range(count):
                if controls is not None:
                    u = _densities.get_row(controls, t)
                step = self._step(_densities.get_row(series, t), u, rng, out, t)
                evidences.append(step.log_likelihood)
                if history is not None:
                    history.append(self._remember(step, False))
        except BaseException as error:
            self._roll_back(checkpoint)
            name_step(error, f"at step {first + t} (ys[{t}])")
            raise
        out.log_likelihoods[:] = evidences
        return out

    def _sweep_by_bayes(self, series: Array, conds: Any, history: Any, out: Estimates) -> None:
        """A subclass's own step may change anything, so the moments are those that it leaves."""
        first = self._steps
        for t, _ in step_through(self, series, conds, out):
            if history is not None:
                if self._latest is None or self._steps != first + t + 1:
                    raise NotImplementedError(
                        f"smooth() needs {type(self).__name__}.bayes() to call its base's once"
                    )
                history.append(self._remember(self._latest, True))

    def _as_series(self, ys: ArrayLike) -> Array:
        series = arrays.as_floats(ys, "ys")
        size = self._observation_size() or (max(series.shape[1], 1) if series.ndim > 1 else 1)
        return arrays.as_series(series, size, "ys")

    def _step(self, y: Array, cond: Array, rng: Generator, out: Any, row: int) -> Step:
        """Move, weigh and resample; the moments go to one row of `out`, if that is given."""
        pdf = self._pdf
        self._latest = None  # frees its arrays for this step to use
        step = Step(y, cond, pdf._log_weights)
        logs = self._advance(step, not _is_missing(y), rng)
        if not _densities.all_above(step.particles, -_INFINITY):
            raise FloatingPointError("the particles overflowed: the model is unstable")
        pdf._particles, pdf._points = None, step.particles
        count = len(step.particles)
        kind = EmpPdf if isinstance(pdf, EmpPdf) else MarginalizedEmpPdf
        plain = not overrides(pdf, kind, _CLOUD_METHODS)

        if logs is None:
            step.weights, logs = pdf._current_weights(), step.log_priors
            effective = count if logs is None else 1 / np.dot(step.weights, step.weights)
            due = logs is not None and (self._threshold == 1 or effective < self._threshold * count)
        else:
            keep_logs = self._threshold < 1 or not plain
            step.weights = _numpy.new_vector(count) if keep_logs else logs
            step.log_likelihood, effective = _weigh(step, logs, step.weights)
            if step.log_likelihood == -_INFINITY:
                raise CollapseError(_COLLAPSED.format(y))
            due = self._threshold == 1 or effective < self._threshold * count
            if not (due and plain):
                equal = math.log(count) if step.log_priors is None else 0
                _numpy.subtract(logs, step.log_likelihood + equal)

        if plain:
            if out is not None:
                pdf._write_moments(step.weights, out.means, out.covs, row)
            if due:
                step.ancestors = _resampling.ancestors(step.weights, self._scheme, rng)
                pdf._select(step.ancestors)
            else:
                pdf._set_weights(step.weights, logs)
        else:
            pdf._set_weights(step.weights, logs)
            self._finish_by_methods(step, due, rng, out, row)
        self._latest = step
        self._steps += 1
        return step

    def _finish_by_methods(self, step: Step, due: bool, rng: Generator, out: Any, row: int) -> None:
        """End a step through the public methods of a posterior that may override them."""
        pdf = self._pdf
        untyped: Any = pdf
        if overrides(pdf, CloudPdf, ("normalise_weights",)):
            untyped.normalise_weights()
            pdf._refresh()
            step.weights = pdf._current_weights()
        if out is not None:
            out.means[row], out.covs[row] = untyped.mean(), untyped.covariance()
        if due and overrides(pdf, CloudPdf, ("resample",)):
            with streams.global_stream_from(rng):
                untyped.resample()
            pdf._refresh()
        elif due:
            step.ancestors = pdf._survivors(self._scheme, rng)
            pdf._select(step.ancestors)

    def _checkpoint(self) -> tuple[Any, ...]:
        stream = None if self._rng is None else self._rng.bit_generator.state
        return self._pdf._save(), self._latest, self._steps, stream

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        cloud, self._latest, self._steps, stream = checkpoint
        self._pdf._restore(cloud)
        if self._rng is not None:
            self._rng.bit_generator.state = stream

    def _as_observation(self, yt: ArrayLike) -> Array:
        size = self._observation_size()
        return arrays.as_observation(yt, size or max(arrays.as_floats(yt, "yt").size, 1), "yt")

    def _observation_size(self) -> int:
        """The number of outputs; 0 if the data must tell."""
        raise NotImplementedError

    def _cond_size(self, given: Any, axis: int) -> int:
        """The size of the condition, 0 if it is of no use; an axis of the `given` one may tell."""
        raise NotImplementedError

    def _advance(self, step: Step, observed: bool, rng: Generator) -> Any:
        """Set ``step.particles``; if `observed`, return their log-likelihoods in a new array."""
        raise NotImplementedError

    def _log_likelihoods(self, step: Step, y: Array) -> Array:
        """The log-likelihoods that `_advance` would have returned for another observation."""
        raise NotImplementedError

    def _remember(self, step: Step, changing: bool) -> Any:
        """What `_smooth_back` needs of the latest step, of a model that may be `changing`."""
        raise NotImplementedError

    def _smooth_back(self, history: list[Any], out: Estimates, moves: int, rng: Generator) -> None:
        """Replace the filtered moments in `out` by smoothed ones."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "posterior": self._pdf,
            "resampling": self.resampling,
            "resample_threshold": self._threshold,
            "rng": self._rng,
            "steps": self._steps,
            "latest": None if self._latest is None else self._latest.saved(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_options(state["resampling"], state["resample_threshold"], state["rng"])
        self._pdf, self._steps = state["posterior"], state["steps"]
        self._latest = None if state["latest"] is None else restored(state["latest"])


_INFINITY = math.inf


def as_cpdf(value: Any, name: str) -> CPdf:
    """Return `value`, or raise if it is not a density."""
    if not isinstance(value, CPdf):
        raise TypeError(f"{name} must be a CPdf, got {value!r}")
    return value


def as_transition(value: Any, size: int, name: str) -> CPdf:
    """Return a density of `size` coordinates given as many, and perhaps a condition after them."""
    pdf = as_cpdf(value, name)
    if pdf.shape() != size or pdf.cond_shape() < size:
        raise ValueError(
            f"{name} must have shape {size} and a cond_shape of at least {size}, "
            f"got {pdf.shape()} and {pdf.cond_shape()}"
        )
    return pdf


def conditions(transition: CPdf, previous: Array, cond: Array) -> Array:
    """The conditions of a transition: the previous particles, and `cond` if it has room."""
    if len(cond) == 0 or transition.cond_shape() == previous.shape[1]:
        return previous
    return _resampling.join(previous, cond)


def first_draws(init_pdf: CPdf, count: int, rng: Any) -> Array:
    """The initial particles, in a new array."""
    generator = arrays.as_generator(rng)
    if not overrides(init_pdf, CPdf, ("samples",)):
        return init_pdf._draw(np.empty((count, 0)), generator)
    with streams.global_stream_from(generator):
        draws = init_pdf.samples(count)
    return rows.as_draws(draws, count, init_pdf.shape(), init_pdf._result_of("samples"))


def _is_missing(y: Array) -> bool:
    return not _numpy.all_finite(y) and all(map(math.isnan, y.tolist()))


def _weigh(step: Step, logs: Array, weights: Array) -> tuple[float, float]:
    """Add the prior log weights to `logs`; return the log evidence and the effective size."""
    log_total, effective = _resampling.weigh(logs, step.log_priors, weights)
    if log_total != log_total:
        raise ValueError("the log-likelihood of a particle is NaN or +inf")
    return log_total, effective
