"""The state recursion without a filter, for drawing series."""

from __future__ import annotations

import numpy as np

from pybayes._core.types import Array, Part


@np.errstate(all="ignore")  # overflow shows in the results, as it does in C
def propagate(A: Part, states: Array) -> None:
    """Add A[t] @ states[t] to states[t + 1], for each t in turn; `states` is (G, S, T, n)."""
    for t in range(states.shape[2] - 1):
        states[:, :, t + 1] += states[:, :, t] @ A.at(t).swapaxes(1, 2)
