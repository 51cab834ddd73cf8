"""The density of a weighted cloud of particles."""

from __future__ import annotations

from typing import Any

from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.wrappers._resampling as _resampling
from pybayes._core.types import Array
from pybayes.pdfs.base import CPdf, RVLike
from pybayes.pdfs.empirical_base import CloudPdf, as_probabilities, unwrapped, weighted_quantiles


def _draw_given(pdf: CPdf, particle: Array, rng: Generator) -> Array:
    return pdf._draw(pdf._check_cond(particle if pdf.cond_shape() else None)[None], rng)[0]


class EmpPdf(CloudPdf):
    r"""A weighted empirical density. It has moments and samples, but no `eval_log`.

    .. math:: p(x) = \sum_i w_i \, \delta(x - x_i)

    Parameters
    ----------
    init_particles : array_like, (N, m)
        Equally weighted at first. A float64 array is kept by reference, and `resample` and
        `transition_using` write to it.
    rv : RV, optional

    Attributes
    ----------
    particles : ndarray, (N, m)
    weights : ndarray, (N,)
        Either may be replaced or edited in place.
    """

    __slots__ = ()

    def __init__(self, init_particles: ArrayLike, rv: RVLike = None) -> None:
        self._set_cloud(init_particles, "init_particles")
        self._set_rv(self._points.shape[1], rv)

    def quantiles(self, probs: ArrayLike) -> Array:
        """Return each coordinate's quantiles, shape ``np.shape(probs) + (m,)``.

        A quantile is the least value with at least that share of the weight at or below it.
        """
        self._refresh()
        weights = self._current_weights()
        points = unwrapped(self._points, weights, self._angles)
        return weighted_quantiles(points, weights, as_probabilities(probs))

    def transition_using(self, i: int, transition_cpdf: CPdf, rng: Any = None) -> None:
        """Replace particle `i` by a draw from `transition_cpdf` given that particle."""
        if not isinstance(transition_cpdf, CPdf):
            raise TypeError(f"transition_cpdf must be a CPdf, got {transition_cpdf!r}")
        count, size = self.particles.shape
        if arrays.as_count(i, -count, "i") >= count:
            raise IndexError(f"there is no particle {i} among {count}")
        draw = _draw_given(transition_cpdf, self._particles[i], arrays.as_generator(rng))
        arrays.check_shape(draw, (size,), "a draw of transition_cpdf")
        if not self._particles.flags.writeable:
            self._particles = self._particles.copy()
        self._particles[i] = draw

    def _draws(self, count: int, rng: Generator) -> Array:
        index = self._pick(count, rng)
        return _resampling.take_rows(self._points, index)
