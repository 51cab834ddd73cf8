"""Densities that are products of others."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes.pdfs._rows as rows
import pybayes.wrappers._densities as _densities
from pybayes._core.types import Array
from pybayes.pdfs._parts import Link, as_parts, link_by_order, link_by_rvs
from pybayes.pdfs.base import BatchedCPdf, BatchedPdf, CPdf, RVLike
from pybayes.pdfs.rv import RV


def _factor_logs(factor: CPdf, xs: Array, conds: Array, gappy: bool) -> Array:
    if not gappy:
        return factor._log_density(xs, conds)
    if np.isnan(conds).any() and not np.isnan(xs).all():  # if wholly missing, it integrates to 1
        raise ValueError(
            "a product cannot drop a missing coordinate on which the observed "
            f"{factor.rv.name} is conditioned"
        )
    return factor._log_marginal(xs, conds)


class _Chain:
    """Factors in drawing order, each with the columns of [x, cond] that it describes and needs."""

    def __init__(self, factors: Iterable[CPdf], links: list[Link]) -> None:
        self.factors, self.links = tuple(factors), links
        self.steps = [
            (self.factors[number], np.array(made, np.intp), np.array(given, np.intp))
            for number, made, given in links
        ]
        self.size = sum([len(link[1]) for link in links])

    def draws(self, conds: Array, rng: Generator) -> Array:
        xs = np.empty((len(conds), self.size))
        for factor, made, given in self.steps:
            factor_conds = rows.spread(_densities.get_columns(xs, conds, given), len(conds))
            _densities.set_columns(xs, made, factor._draw(factor_conds, rng))
        return xs

    def logs(self, xs: Array, conds: Array, gappy: bool) -> Array:
        total = np.zeros(_densities.paired_rows(xs, conds))
        for factor, made, given in self.steps:
            factor_xs = _densities.get_columns(xs, conds, made)
            factor_conds = _densities.get_columns(xs, conds, given)
            if len(given) == 0 or _densities.all_above(total, -np.inf):
                total += _factor_logs(factor, factor_xs, factor_conds, gappy)
            elif len(possible := np.flatnonzero(total > -np.inf)):
                # What one factor rules out, such as a negative variance, the next might refuse.
                factor_xs = rows.spread(factor_xs, len(total))[possible]
                factor_conds = rows.spread(factor_conds, len(total))[possible]
                total[possible] += _factor_logs(factor, factor_xs, factor_conds, gappy)
        return total

    def angles(self) -> list[int]:
        found = []
        for factor, made, given in self.steps:
            for position in factor._angle_positions():
                found.append([*made.tolist(), *given.tolist()][position])
        return found

    def moment(self, name: str, cond: Array) -> Array:
        result = np.empty(self.size)
        for factor, made, given in self.steps:
            if (given < self.size).any():
                raise NotImplementedError(
                    f"{name}() of a product whose factors depend on each other has no closed "
                    "form; estimate it from samples()"
                )
            result[made] = getattr(factor, name)(cond[given - self.size] if len(given) else None)
        return result


class ProdPdf(BatchedPdf):
    r"""The joint density of independent parts.

    .. math:: p(x_1, x_2, x_3) = p_1(x_1) \, p_2(x_2) \, p_3(x_3)

    Parameters
    ----------
    factors : sequence of Pdf
    rv : RV, optional
        By default the components of the factors' variables, in order.
    """

    __slots__ = ("_chain",)

    def __init__(self, factors: Iterable[CPdf], rv: RVLike = None) -> None:
        parts = as_parts(factors, "factors", False)
        links, size, _ = link_by_order(parts)
        self._chain = _Chain(parts, links)
        self._set_rv(size, RV(*[part.rv for part in parts]) if rv is None else rv)

    @property
    def factors(self) -> tuple[CPdf, ...]:
        """The densities that are multiplied."""
        return self._chain.factors

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._chain.moment("mean", rows.NO_COND[0])

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._chain.moment("variance", rows.NO_COND[0])

    def _draws(self, count: int, rng: Generator) -> Array:
        return self._chain.draws(np.empty((count, 0)), rng)

    def _logs(self, xs: Array) -> Array:
        return self._chain.logs(xs, rows.NO_COND, False)

    def _part_logs(self, xs: Array) -> Array:
        return self._chain.logs(xs, rows.NO_COND, True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.factors!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "factors": self.factors, "links": self._chain.links}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._chain = _Chain(state["factors"], state["links"])


class ProdCPdf(BatchedCPdf):
    r"""A product of conditional densities by the chain rule.

    Without `rv` and `cond_rv`, the order of the factors says what feeds what:

    .. math:: p(x_1, x_2, x_3 \mid c) = p_1(x_1 \mid x_2, x_3, c) \, p_2(x_2 \mid x_3, c)
        \, p_3(x_3 \mid c)

    and any factor may also be unconditional. With either, the factors' own `rv` and `cond_rv`
    say it, and their order is free. `mean` and `variance` work only if no factor is conditioned
    on another.

    Parameters
    ----------
    factors : sequence of CPdf
    rv : RV, optional
        The order of the coordinates of x. Given only `cond_rv`, it is that of the factors.
    cond_rv : RV, optional
        The order of the coordinates of the condition. Given only `rv`, it is empty.
    """

    __slots__ = ("_chain",)

    def __init__(self, factors: Iterable[CPdf], rv: RVLike = None, cond_rv: RVLike = None) -> None:
        parts = as_parts(factors, "factors", True)
        if rv is None and cond_rv is None:
            links, size, cond_size = link_by_order(parts)
            self._set_rvs(size, None, cond_size, None)
        else:
            self.rv = RV(*[part.rv for part in parts]) if rv is None else rv
            self.cond_rv = cond_rv
            links = link_by_rvs(parts, self.rv, self.cond_rv)
        self._chain = _Chain(parts, links)

    @property
    def factors(self) -> tuple[CPdf, ...]:
        """The densities that are multiplied, in the order given."""
        return self._chain.factors

    def mean(self, cond: ArrayLike | None = None) -> Array:
        return self._chain.moment("mean", self._check_cond(cond))

    def variance(self, cond: ArrayLike | None = None) -> Array:
        return self._chain.moment("variance", self._check_cond(cond))

    def _draws(self, conds: Array, rng: Generator) -> Array:
        return self._chain.draws(conds, rng)

    def _logs(self, xs: Array, conds: Array) -> Array:
        return self._chain.logs(xs, conds, False)

    def _part_logs(self, xs: Array, conds: Array) -> Array:
        return self._chain.logs(xs, conds, True)

    def _angle_positions(self) -> list[int]:
        return self._chain.angles()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.factors!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "factors": self.factors, "links": self._chain.links}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._chain = _Chain(state["factors"], state["links"])
