"""Random numbers by the cloud, drawn from the caller's Generator.

This twin calls the Generator's own methods. The C twin takes a key from it and runs a vectorised
generator, so the two agree in distribution but not draw by draw.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.random import Generator

from pybayes._core.types import Array
from pybayes.wrappers import _densities, _linalg


def position(rng: Generator) -> Any:
    """Where the stream stands, for `rewind`."""
    return rng.bit_generator.state


def rewind(rng: Generator, place: Any) -> None:
    """Go back to an earlier `position` of this very generator."""
    rng.bit_generator.state = place


def normals(rng: Generator, rows: int, columns: int) -> Array:
    """Standard normal numbers, (rows, columns)."""
    return rng.standard_normal((rows, columns))


def uniforms(rng: Generator, rows: int, columns: int) -> Array:
    """Uniform numbers strictly between 0 and 1, (rows, columns)."""
    draws = rng.random((rows, columns))
    return np.maximum(draws, 2.0**-54, out=draws)


def gamma(rng: Generator, shape: float, scales: Array, inverse: bool) -> Array:
    """scale * g, or if `inverse` scale / g, for standard gamma numbers g and `scales` (N, 1).

    Results neither underflow to 0 nor overflow, so they stay inside the support.
    """
    if not 0 < shape <= 1e300:
        raise ValueError(f"a gamma shape must lie in (0, 1e300], got {shape}")
    draws = rng.standard_gamma(shape, scales.shape)
    with np.errstate(divide="ignore", over="ignore"):
        (np.divide if inverse else np.multiply)(scales, draws, out=draws)
    return draws.clip(sys.float_info.min, sys.float_info.max, out=draws)


def linear_gauss(rng: Generator, conds: Array, A: Array, b: Array, root: Array) -> Array:
    """Draw from N(A c + b, root.T @ root) for each row c of `conds`; `root` is upper triangular."""
    draws = normals(rng, len(conds), len(b))
    if len(b) == 1:
        draws *= root
    else:
        draws = draws @ root
    with np.errstate(over="ignore", invalid="ignore"):  # the caller judges a cloud that blows up
        draws += _densities.affine(conds, A, b) if A.size else b
    return draws


def gauss(rng: Generator, means: Array, covs: Array) -> Array:
    """Draw from N(means[i], covs[i]) for `means` (N, d) and `covs` (N, d, d)."""
    draws = normals(rng, *means.shape)
    if means.shape[1] == 1:
        draws *= np.sqrt(np.maximum(covs[:, 0], 0))
    else:
        draws = np.einsum("ni,nij->nj", draws, _linalg.cholesky(covs))
    draws += means
    return draws
