"""Mapping the whole real line onto a prior's support, so that a random walk meets no walls."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pybayes._core.types import Array
from pybayes.pdfs.adapter import ScipyPdf
from pybayes.pdfs.gamma import GammaPdf, InverseGammaPdf
from pybayes.pdfs.gauss import LogNormPdf
from pybayes.pdfs.product import ProdPdf
from pybayes.pdfs.truncated import TruncatedNormPdf
from pybayes.pdfs.uniform import UniPdf

Bounds = list[tuple[float, float]]


def bounds_of(pdf: Any) -> Bounds:
    """An interval for each coordinate, outside which the density is known to be zero.

    A subclass may have another support, so it gets the whole line, and is kept inside by rejection.
    """
    kind = type(pdf)
    if kind is ProdPdf:
        return [interval for factor in pdf.factors for interval in bounds_of(factor)]
    if kind in (UniPdf, TruncatedNormPdf):
        return list(zip(np.ravel(pdf.a).tolist(), np.ravel(pdf.b).tolist(), strict=True))
    if kind in (GammaPdf, InverseGammaPdf, LogNormPdf):
        return [(0.0, math.inf)] * pdf.shape()
    if kind is ScipyPdf and hasattr(pdf.distribution, "support"):
        low, high = [np.broadcast_to(end, pdf.shape()) for end in pdf.distribution.support()]
        return list(zip(low.tolist(), high.tolist(), strict=True))
    return [(-math.inf, math.inf)] * pdf.shape()


def constrain(point: Array, bounds: Bounds) -> tuple[Array, float]:
    """Map a point into the bounds, by exp for one finite end and the logistic curve for two.

    Also returns the log of the Jacobian, which is -inf where rounding lands on an end.
    """
    values, log_jacobian = point.tolist(), 0.0
    for i, (low, high) in enumerate(bounds):
        z = values[i]
        if low > -math.inf and high < math.inf:
            odds = math.exp(-abs(z))
            gap = (high - low) * odds / (1 + odds)
            values[i] = high - gap if z > 0 else low + gap
            log_jacobian += math.log(high - low) - abs(z) - 2 * math.log1p(odds)
        elif low > -math.inf or high < math.inf:
            gap = math.exp(z) if z < 709 else math.inf
            values[i] = low + gap if low > -math.inf else high - gap
            log_jacobian += z
        if not low < values[i] < high:
            return point, -math.inf
    return np.array(values), log_jacobian


def unconstrain(values: Array, bounds: Bounds) -> Array:
    """The inverse of `constrain` for rows (N, d); not finite for a value that is not inside."""
    points = values.copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        for i, (low, high) in enumerate(bounds):
            if low > -math.inf and high < math.inf:
                points[:, i] = np.log(values[:, i] - low) - np.log(high - values[:, i])
            elif low > -math.inf or high < math.inf:
                gaps = values[:, i] - low if low > -math.inf else high - values[:, i]
                points[:, i] = np.log(gaps)
    return points
