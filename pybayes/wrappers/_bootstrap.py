"""Many steps of the bootstrap filter in one call, for normal densities with compiled functions.

Only C gains from that. The recursion in NumPy is the particle engine's own, so this twin leaves
every step to it.
"""

from __future__ import annotations

from typing import Any

from numpy.random import Generator

from pybayes._core.types import Array


def sweep(
    transition: tuple[Any, ...],
    sensor: tuple[Any, ...],
    points: Array,
    log_weights: Array | None,
    ys: Array,
    conds: Array | None,
    first: int,
    scheme: int,
    threshold: float,
    rng: Generator,
    out: tuple[Array, Array, Array, Array],
) -> tuple[int, Array, Array | None]:
    """Take steps from `first` on, up to the last or to one that is partly missing, but not that.

    A density is (width, f, g, A, b, root, angles). Its condition c has `width` numbers: the state,
    then `cond` if there is room. It is N(A f(c) + b, root' root), or N(f(c), g(c)) if there is a g.
    The functions are `Native`, and None for f is the identity. `out` gets each step's mean,
    covariance, log-likelihood and effective size.

    Returns the next step and the cloud before it. The step is -1 if any went wrong: the engine's
    own steps, which draw the same numbers, then tell how.
    """
    return first, points, log_weights
