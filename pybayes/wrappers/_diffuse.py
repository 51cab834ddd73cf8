"""The small dense steps of a diffuse start, whose calls would cost more than their arithmetic.

`statespace/diffuse.py` gives the method and `_core/types.py` the shapes; k counts free columns.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pybayes._core.types import Array, System


@np.errstate(all="ignore")
def open_states(system: System, states: Any, columns: Array, cov: Array) -> None:
    """Point the last k of `columns`, which are zero, along the diffuse `states`, and widen `cov`.

    Each state gains a variance that shows in no output more than a step's noise does. That leaves
    the limit as it is, but the first innovations get variances like the later ones, even if R = 0.
    Too large a value would cost digits, so every doubt is settled towards the smaller.
    """
    acts, direct = np.square(system.A.values).max(1), np.square(system.C.values).max(1)
    effect = np.maximum(direct, direct @ acts)
    drifts = system.Q.values.diagonal(0, 2, 3)[:, :, :, None]
    noise = system.R.values.diagonal(0, 2, 3).min(1)[:, :, None] + effect @ drifts.min(1)
    # A state that acts on others may come to show as strongly as any.
    spreads = (acts * (1 - np.eye(cov.shape[-1]))).any(1, keepdims=True)
    effect = np.maximum(effect, spreads * direct.max(2, keepdims=True))
    noise = np.where(noise > 0, noise, effect @ drifts.max(1))
    precisions = (effect / np.where(noise > 0, noise, 1)).max(1)
    cov[:, states, states] += 1 / np.where(precisions > 0, precisions, np.inf).take(states, 1)
    columns[:, np.arange(-len(states), 0), states] = 1


@np.errstate(all="ignore")
def absorb(innovations: Array, root: Array, targets: Array, squares: Array) -> None:
    """Add the rows in `innovations` (G, S + k, T, j) to |root @ c + targets|^2 + squares, in place.

    `root` (G, k, k) stays upper triangular; `targets` is (G, k, S) and `squares` (G, S).
    """
    groups, k, series = targets.shape
    length = innovations.shape[2] * innovations.shape[3]
    rows = innovations.reshape(groups, series + k, length).swapaxes(1, 2)
    basis, root[:] = np.linalg.qr(np.concatenate([rows[:, :, series:], root], axis=1))
    rest = np.concatenate([rows[:, :, :series], targets], axis=1)
    targets[:] = basis.swapaxes(1, 2) @ rest
    squares += np.square(rest - basis @ targets).sum(1)


@np.errstate(all="ignore")
def solve(root: Array, targets: Array, floor: Any, least: float, balance: float) -> Any:
    """Minimise |root @ c + targets|^2, or return None unless every group is well conditioned.

    That is so if the inverse has no entry over 1 / `least` once each column is divided by its
    length, or by its `floor` (G, k) if that is more; and if no such divisor is under `balance`
    times another. Returns c (G, S, k), the transposed inverse (G, k, k) and log |det| (G,).
    """
    lengths = np.maximum(np.sqrt(np.square(root).sum(1)), 0 if floor is None else floor)
    pivots = np.abs(root.diagonal(0, 1, 2))
    if not ((pivots > least * lengths).all() and (lengths.min(1) > balance * lengths.max(1)).all()):
        return None
    spread = np.linalg.inv(root).swapaxes(1, 2)
    if not np.abs(spread * lengths[:, None]).max() < 1 / least:
        return None
    return -targets.swapaxes(1, 2) @ spread, spread, np.log(pivots).sum(1)


def filter_series(
    system: System,
    ys: Array,
    mean: Array,
    cov: Array,
    states: Any,
    head: int,
    least: float,
    balance: float,
) -> Any:
    """Filter one series (T, j) in one call, or return None to leave it to a `ForwardFilter`.

    The C twin returns the log-likelihood and the moments (n,) and (n, n) of the next state, if the
    first `head` steps determine the diffuse `states` as `solve` asks. That spares a short series
    the calls between the steps above. Beside NumPy's sweep they cost nothing, so this declines.
    """
    return None
