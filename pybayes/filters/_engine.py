"""The engine of both particle filters: one step of moving, weighing and resampling."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.pdfs._foreign as foreign
import pybayes.wrappers._densities as _densities
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._resampling as _resampling
from pybayes._core.errors import name_step
from pybayes._core.types import Array
from pybayes.filters._step import CollapseError, Step, restored
from pybayes.filters.base import Filter
from pybayes.pdfs.empirical import EmpPdf
from pybayes.pdfs.empirical_base import CloudPdf, scheme_number
from pybayes.pdfs.empirical_marginalized import MarginalizedEmpPdf

_COLLAPSED = (
    "the particle cloud has collapsed: every particle gives the observation {} zero likelihood. "
    "More particles, a wider observation density or a better proposal may help"
)


class Engine(Filter):
    """What the particle filters do alike at each step.

    A subclass supplies ``_advance``, ``_rescore`` and the sizes of its input.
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
        logs = self._rescore(step, y)
        return _weigh(step, logs, logs)[0]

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
        plain = _is_plain(pdf)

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
        if pdf._replaces("normalise_weights", _NORMALISE):
            untyped.normalise_weights()
            pdf._refresh()
            step.weights = pdf._current_weights()
        if out is not None:
            out.means[row], out.covs[row] = untyped.mean(), untyped.covariance()
        if due and pdf._replaces("resample", _RESAMPLE):
            with foreign.global_stream_from(rng):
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

    def _rescore(self, step: Step, y: Array) -> Array:
        """The log-likelihoods that `_advance` would have returned for another observation."""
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
_RESAMPLE: Any = CloudPdf.resample
_NORMALISE: Any = CloudPdf.normalise_weights


def _is_plain(pdf: Any) -> bool:
    """Tell whether a posterior is sure to have the built-in methods alone."""
    return (type(pdf) is EmpPdf or type(pdf) is MarginalizedEmpPdf) and not pdf.__dict__


def _is_missing(y: Array) -> bool:
    return not _numpy.all_finite(y) and all(map(math.isnan, y.tolist()))


def _weigh(step: Step, logs: Array, weights: Array) -> tuple[float, float]:
    """Add the prior log weights to `logs`; return the log evidence and the effective size."""
    log_total, effective = _resampling.weigh(logs, step.log_priors, weights)
    if log_total != log_total:
        raise ValueError("the log-likelihood of a particle is NaN or +inf")
    return log_total, effective
