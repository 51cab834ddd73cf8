"""Filtering and smoothing a whole series with either particle filter."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._densities as _densities
from pybayes._core.errors import name_step
from pybayes._core.types import Array
from pybayes.filters._engine import Engine
from pybayes.filters._step import Step
from pybayes.filters.base import Estimates, blank_estimates, step_through
from pybayes.pdfs.empirical_base import CloudPdf

_METHODS = {name: vars(Engine)[name] for name in ("bayes", "posterior", "evidence_log")}
_RESAMPLE: Any = CloudPdf.resample


class CloudFilter(Engine):
    """Base of the particle filters. To smooth, a subclass supplies the last two methods."""

    __slots__ = ()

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
        if self._pdf._replaces("resample", _RESAMPLE):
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
        if _is_customised(self):
            try:
                self._sweep_by_bayes(series, conds, history, out)
            except BaseException:
                self._roll_back(checkpoint)
                raise
            return out

        controls = arrays.as_conditions(conds, count, width, "conds") if width else None
        rng, u, scores, t = arrays.as_generator(self._rng), arrays.NOTHING, [], 0
        try:
            self._pdf._refresh()
            for t in range(count):
                if controls is not None:
                    u = _densities.get_row(controls, t)
                step = self._step(_densities.get_row(series, t), u, rng, out, t)
                scores.append(step.log_likelihood)
                if history is not None:
                    history.append(self._remember(step, False))
        except BaseException as error:
            self._roll_back(checkpoint)
            name_step(error, f"at step {first + t} (ys[{t}])")
            raise
        out.log_likelihoods[:] = scores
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

    def _remember(self, step: Step, changing: bool) -> Any:
        """What `_smooth_back` needs of the latest step, of a model that may be `changing`."""
        raise NotImplementedError

    def _smooth_back(self, history: list[Any], out: Estimates, moves: int, rng: Generator) -> None:
        """Replace the filtered moments in `out` by smoothed ones."""
        raise NotImplementedError


def _is_customised(filt: Any) -> bool:
    """Tell whether a method that a series stands for has been overridden."""
    for name, method in _METHODS.items():
        if getattr(type(filt), name) is not method or name in filt.__dict__:
            return True
    return False
