"""Checking the parts of a compound density, and working out what feeds what in a product.

A product's coordinates are numbered through x and then through the condition. A `Link` says which
of them one factor describes, and which it is conditioned on.
"""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Sequence
from typing import Any

from pybayes.pdfs.base import CPdf
from pybayes.pdfs.rv import RV, RVComp

Link = tuple[int, list[int], list[int]]  # the factor's number, its x, its condition


def as_part(part: Any, name: str, conditional: bool) -> CPdf:
    """Return `part` if it is a density, and an unconditional one unless `conditional`."""
    if not isinstance(part, CPdf):
        hint = "; wrap it in ScipyPdf" if hasattr(part, "rvs") or hasattr(part, "icdf") else ""
        raise TypeError(f"{name} must be a {'CPdf' if conditional else 'Pdf'}, got {part!r}{hint}")
    if not conditional and part.cond_shape():
        raise TypeError(f"{name} must be unconditional, got a {type(part).__name__}")
    return part


def as_transition(value: Any, size: int, name: str) -> CPdf:
    """Return a density of `size` coordinates given as many, and perhaps a condition after them."""
    pdf = as_part(value, name, True)
    if pdf.shape() != size or pdf.cond_shape() < size:
        raise ValueError(
            f"{name} must have shape {size} and a cond_shape of at least {size}, "
            f"got {pdf.shape()} and {pdf.cond_shape()}"
        )
    return pdf


def as_parts(parts: Any, name: str, conditional: bool) -> tuple[CPdf, ...]:
    """Convert to a tuple of at least one density."""
    if not isinstance(parts, Iterable):
        raise TypeError(f"{name} must be a sequence of densities, got {parts!r}")
    checked = [as_part(part, f"{name}[{i}]", conditional) for i, part in enumerate(parts)]
    if not checked:
        raise ValueError(f"{name} must hold at least one density")
    return tuple(checked)


def link_by_order(factors: Sequence[CPdf]) -> tuple[list[Link], int, int]:
    """Link p(x1 | x2 x3 c) p(x2 | x3 c) p(x3 | c), where a factor may also have no condition.

    Returns the links in drawing order, and the sizes of x and of c.
    """
    size = end = sum([factor.shape() for factor in factors])
    outer = None  # the size of c, which the last conditional factor tells
    links = []
    for number in reversed(range(len(factors))):
        start, given = end - factors[number].shape(), factors[number].cond_shape()
        if given:
            later = size - end
            outer = max(given - later, 0) if outer is None else outer
            if given != later + outer:
                raise ValueError(
                    f"factors[{number}] must have cond_shape {later + outer}, for the factors "
                    f"after it and the product's condition, but has {given}; give rv and cond_rv "
                    "to link the factors in another way"
                )
        links.append((number, list(range(start, end)), list(range(end, end + given))))
        end = start
    return links, size, outer or 0


def _label(part: RVComp) -> str:
    return repr(part.name) if part.name else f"an unnamed component of dimension {part.dimension}"


def _find_makers(factors: Sequence[CPdf], rv: RV, cond_rv: RV) -> dict[RVComp, int]:
    """Return the number of the one factor that describes each component of `rv`."""
    makers: dict[RVComp, int] = {}
    for number, factor in enumerate(factors):
        for part in factor.rv.components:
            if part in makers:
                raise ValueError(
                    f"factors[{makers[part]}] and factors[{number}] both describe {_label(part)}"
                )
            if not rv.contains(part):
                raise ValueError(f"factors[{number}] describes {_label(part)}, which rv lacks")
            makers[part] = number
    for part in rv.components:
        if part not in makers:
            raise ValueError(f"no factor describes {_label(part)}, which is in rv")
    every = rv.components + cond_rv.components
    for part in every:
        if every.count(part) > 1:
            raise ValueError(f"{_label(part)} occurs more than once in rv and cond_rv")
    return makers


def link_by_rvs(factors: Sequence[CPdf], rv: RV, cond_rv: RV) -> list[Link]:
    """Link factors through the components that they share; returns them in drawing order."""
    makers, joint = _find_makers(factors, rv, cond_rv), RV(rv, cond_rv)
    needs: dict[int, list[int]] = {}
    for number, factor in enumerate(factors):
        for part in factor.cond_rv.components:
            if not joint.contains(part):
                raise ValueError(
                    f"factors[{number}] is conditioned on {_label(part)}, "
                    "which is in neither rv nor cond_rv"
                )
        needs[number] = [makers[part] for part in factor.cond_rv.components if part in makers]
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = " -> ".join([f"factors[{k}] for {factors[k].rv.name}" for k in error.args[1]])
        raise ValueError(f"the factors feed each other in a cycle: {cycle}") from None
    return [
        (k, factors[k].rv.indexed_in(joint).tolist(), factors[k].cond_rv.indexed_in(joint).tolist())
        for k in order
    ]
