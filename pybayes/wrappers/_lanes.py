"""One scalar series under many members of a sparse model; the C twin has one in each vector lane.

A diffuse start is de Jong's: each direction is a free column beside the means, and their
innovations are regressed on. Once that regression is well determined its estimate joins the state.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pybayes._core.types import Array, LaneResult, Term

# What the earlier columns leave of a column is rounding under this share of its sum of squares.
_DEPENDENT = 1e-22
# The estimate joins the state when collinearity inflates no variance by more than this, and every
# regressor has reached a share of its largest size. Later updates then keep the digits that matter.
_INFLATION, _REACHED = 1e5, 0.1


def entries(array: Array) -> Any:
    """A contiguous array's numbers in a row, for scalar loops. Compiled, this is their address."""
    return array.reshape(-1).data


def zeros(rows: int, columns: int) -> Array:
    """`np.zeros`, which compiled costs a fraction of a call to NumPy."""
    return np.zeros((rows, columns))


def _add(matrix: Array, terms: Sequence[Term], values: Array, step: int, symmetric: bool) -> Array:
    for term in terms:
        i, j, slot, weight = [x[step % len(x)] if type(x) is np.ndarray else x for x in term]
        matrix[:, i, j] += weight * values[:, slot]
        if symmetric:
            matrix[:, j, i] = matrix[:, i, j]
    return matrix


class _Matrix:
    """The sum of some terms for each member, with the constant ones added up once."""

    def __init__(
        self, terms: Sequence[Term], values: Array, shape: tuple[int, int], symmetric: bool = False
    ) -> None:
        self.values, self.symmetric = values, symmetric
        self.varying = [term for term in terms if np.ndarray in map(type, term)]
        constant = [term for term in terms if np.ndarray not in map(type, term)]
        self.constant = _add(np.zeros((len(values), *shape)), constant, values, 0, symmetric)

    def at(self, step: int) -> Array:
        if not self.varying:
            return self.constant
        return _add(self.constant.copy(), self.varying, self.values, step, self.symmetric)


class _DiffuseFit:
    """Rows of k free columns and the series, as D^1/2 U with U unit triangular (Gentleman)."""

    def __init__(self, members: int, k: int, series: int) -> None:
        self.k, self.U = k, np.zeros((members, k, k + series))
        self.pivots, self.lengths = np.zeros((2, members, k))

    def add(self, row: Array, precision: Array) -> Array:
        """Take in a row (G, k + S), and return what it adds to the series' sums of squares."""
        weight = precision
        self.lengths += precision[:, None] * row[:, : self.k] ** 2
        for j in range(self.k):
            x, old, U = row[:, j], self.pivots[:, j], self.U[:, j]
            x = np.where((old == 0) & (precision * x * x < _DEPENDENT * self.lengths[:, j]), 0, x)
            pivot = old + weight * x * x
            kept, taken = np.where(pivot > 0, [old / pivot, weight * x / pivot], [[1], [0]])
            row, U[:] = row - x[:, None] * U, kept[:, None] * U + taken[:, None] * row
            old[:], weight = pivot, weight * kept
        return weight[:, None] * row[:, self.k :] ** 2

    def eliminate(self, columns: Array) -> Array:
        """Take from each of `columns` (G, k + S, n) its regression on the free ones before it."""
        columns = columns.copy()
        for j in range(self.k):
            columns[:, j + 1 :] -= self.U[:, j, j + 1 :, None] * columns[:, j, None]
        return columns

    def predict(self, outputs: Array, variance: Array) -> tuple[Array, Array]:
        """The series' outputs and their variance, with the estimate so far put in."""
        outputs = self.eliminate(outputs[..., None])[..., 0]
        squares = outputs[:, : self.k] ** 2
        unknown = np.where(squares > _DEPENDENT * variance[:, None] * self.lengths, np.inf, 0)
        shares = np.where(self.pivots > 0, squares / self.pivots, unknown)
        return outputs[:, self.k :], variance + shares.sum(1)

    def is_settled(self) -> bool:
        identity = np.eye(self.U.shape[2], self.k) + np.zeros((len(self.U), 1, 1))
        variances = (self.eliminate(identity)[:, : self.k] ** 2 / self.pivots[..., None]).sum(1)
        return not ((self.pivots == 0) | (variances * self.lengths > _INFLATION)).any()

    def collapse(self, columns: Array, P: Array, totals: Array) -> tuple[Array, Array]:
        """The means and covariance with the estimate in them; `totals` gain its share."""
        columns, known = self.eliminate(columns), self.pivots > 0
        spread = columns[:, : self.k] * np.where(known, self.pivots**-0.5, 0)[..., None]
        totals[:, 0] += np.log(np.where(known, self.pivots, 1)).sum(1)
        totals[:, 1] -= known.sum(1)
        totals[:, 2] = np.where(self.lengths > 0, self.pivots / self.lengths, 1).min(1)
        means, self.k = columns[:, self.k :], 0
        return means, P + spread.swapaxes(1, 2) @ spread


class LaneFilter:
    """The model x' = A x + N(0, Q), y = C x + offset + N(0, R), with n states.

    Each matrix is a list of terms (row, column, slot, weight), which add ``weight * values[slot]``
    to an entry; slot -1 holds 1. In Q, C, R and `offset`, a term's row, column and weight may be
    arrays of one length over the steps, which repeat. A row of A without a term keeps its state.
    Q and `cov` are symmetric, and name each pair once.

    The first state is N(0, cov), plus any multiple of each row of `diffuse`. A direction that the
    data cannot tell from those before it is left out.
    """

    def __init__(
        self,
        n: int,
        A: Sequence[Term],
        Q: Sequence[Term],
        C: Sequence[Term],
        R: Sequence[Term],
        offset: Sequence[Term] = (),
        cov: Sequence[Term] = (),
        diffuse: Sequence[Term] = (),
    ) -> None:
        still = set(range(n)) - {term[0] for term in A}
        self.n, self._A = n, [*A, *[(i, i, -1, 1.0) for i in still]]
        self._Q, self._C, self._R, self._offset = Q, C, R, offset
        self._cov, self._diffuse = cov, diffuse

    def likelihoods(self, values: Array, members: int, ys: Array, first: int, totals: Array) -> Any:
        """Write the first four fields of `run`, for some leading rows, side by side in `totals`."""
        totals[:members] = np.column_stack(self.run(values[:members], ys, first)[:4])

    @np.errstate(all="ignore")
    def run(
        self, values: Array, ys: Array, first: int = 0, start: Any = None, keep: int = 0
    ) -> LaneResult:
        """Filter `ys` (S, T), from step `first` on, under each row of `values` (G, slots).

        The series share the covariances, and the gaps (NaN) of the first. A `start` of means and
        covariances replaces the model's. The last `keep` steps' predictions are returned.
        """
        n, members, (series, steps) = self.n, len(values), np.shape(ys)
        values, ys = np.column_stack([values, np.ones(members)]), np.asarray(ys)
        A, Q = _Matrix(self._A, values, (n, n)).constant, _Matrix(self._Q, values, (n, n), True)
        C, R = _Matrix(self._C, values, (1, n)), _Matrix(self._R, values, (1, 1))
        offset = _Matrix(self._offset, values, (1, 1))
        directions = self._diffuse if start is None else ()
        k = max([term[0] + 1 for term in directions], default=0)
        columns = _Matrix(directions, values, (k + series, n)).constant
        P = _Matrix(self._cov, values, (n, n), True).constant
        if start is not None:
            columns[:], P[:] = start

        diffuse, seen = _DiffuseFit(members, k, series), ys[0] == ys[0]
        earliest = self._earliest_collapse(first + np.flatnonzero(seen))
        totals, squares = np.tile([0.0, seen.sum(), 1.0], (members, 1)), np.zeros((members, series))
        predictions, variances = np.empty((members, series, keep)), np.empty((members, keep))
        for t in range(steps):
            c, k = C.at(first + t).swapaxes(1, 2), diffuse.k
            cross, outputs = P @ c, (columns @ c)[..., 0]
            outputs[:, k:] += offset.at(first + t)[:, 0]
            variance = (c * cross).sum((1, 2)) + R.at(first + t)[:, 0, 0]
            if t >= steps - keep:
                moments = diffuse.predict(outputs, variance) if k else (outputs, variance)
                predictions[..., t - steps], variances[:, t - steps] = moments
            if seen[t]:
                precision = np.where(variance > 0, 1 / variance, np.nan)
                outputs[:, k:] -= ys[:, t]
                gain = precision[:, None, None] * cross.swapaxes(1, 2)
                columns, P = columns - outputs[..., None] * gain, P - cross * gain
                totals[:, 0] -= np.log(precision)
                squares += diffuse.add(outputs, precision) if k else precision[:, None] * outputs**2
                if k and first + t >= earliest and diffuse.pivots.all() and diffuse.is_settled():
                    columns, P = diffuse.collapse(columns, P, totals)
            columns, P = columns @ A.swapaxes(1, 2), A @ P @ A.swapaxes(1, 2)
            P = 0.5 * (P + P.swapaxes(1, 2)) + Q.at(first + t)
        if diffuse.k:
            columns, P = diffuse.collapse(columns, P, totals)
        log_det, count, share = totals.T
        return LaneResult(log_det, count, share, squares, columns, P, predictions, variances)

    def _earliest_collapse(self, observed: Any) -> float:
        earliest = 0.0
        for sizes in [np.abs(term[3]) for term in self._C if type(term[3]) is np.ndarray]:
            reached = observed[sizes[observed % len(sizes)] >= _REACHED * sizes.max()]
            earliest = max(earliest, reached[0] if len(reached) else np.inf)
        return earliest
