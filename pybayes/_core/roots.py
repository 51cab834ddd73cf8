"""Square roots of covariances, by LAPACK."""

from __future__ import annotations

from typing import Any

import numpy as np

from pybayes._core.types import Array


def triangle(rows: Array, n: int) -> Array:
    """Return the upper triangular S with S.T @ S = rows.T @ rows, for each of (G, k, m), k >= m.

    Its diagonal is not negative. Rows are taken in order of size in their first `n` columns, which
    keeps the rounding error of each in proportion to that row and not to the largest.
    """
    order = np.argsort(-np.abs(rows[:, :, :n]).max(axis=2, initial=0), axis=1, kind="stable")
    S: Any = np.linalg.qr(rows[np.arange(len(rows))[:, None], order], mode="r")
    return np.where(S.diagonal(0, 1, 2)[:, :, None] < 0, -S, S) + 0.0  # no negative zeros
