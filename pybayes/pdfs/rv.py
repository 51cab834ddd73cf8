"""Random variables: names for the coordinates of a density, which tell products what feeds what."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pybayes._core.arrays as arrays
from pybayes._core.state import Saveable


class RVComp(Saveable):
    """An indivisible part of a random variable.

    Components are compared by identity, never by name, so copying one returns it unchanged.

    Parameters
    ----------
    dimension : int
        How many coordinates it has.
    name : str, optional
        A label for printing.
    """

    __slots__ = ("dimension", "name")

    def __init__(self, dimension: int, name: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string or None, got {name!r}")
        self.dimension = arrays.as_count(dimension, 1, "dimension")
        self.name = name

    def __repr__(self) -> str:
        return f"RVComp({self.dimension}, {self.name!r})"

    def __copy__(self) -> RVComp:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> RVComp:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "dimension": self.dimension, "name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.dimension, self.name = state["dimension"], state["name"]


def _components(source: Any) -> list[RVComp]:
    if isinstance(source, RVComp):
        return [source]
    if isinstance(source, RV):
        return list(source.components)
    items = list(source) if isinstance(source, Iterable) else [source]
    for item in items:
        if not isinstance(item, RVComp):
            raise TypeError(f"expected an RV, an RVComp or a sequence of RVComp, got {item!r}")
    return items


class RV(Saveable):
    """A random variable: an ordered list of components.

    Parameters
    ----------
    *components : RVComp, RV or sequence of RVComp
        Joined in order. With none, the variable is empty.

    Attributes
    ----------
    components : list of RVComp
    dimension : int
        The sum of the components' dimensions.
    name : str
        A label for printing, at first ``"[a, b]"`` from the components' names.
    """

    __slots__ = ("components", "dimension", "name")

    def __init__(self, *components: RV | RVComp | Iterable[RVComp]) -> None:
        self.components = [part for source in components for part in _components(source)]
        self.dimension = sum([part.dimension for part in self.components])
        self.name = f"[{', '.join([part.name or '?' for part in self.components])}]"

    def contains(self, component: RVComp) -> bool:
        """Tell whether this very component is part of the variable."""
        return component in self.components

    def contains_all(self, test_components: RV | Iterable[RVComp]) -> bool:
        """Tell whether each of `test_components` is part of the variable."""
        return set(_components(test_components)) <= set(self.components)

    def contains_any(self, test_components: RV | Iterable[RVComp]) -> bool:
        """Tell whether some of `test_components` is part of the variable."""
        return not set(_components(test_components)).isdisjoint(self.components)

    def contained_in(self, test_components: RV | Iterable[RVComp]) -> bool:
        """Tell whether each part of the variable is among `test_components`."""
        return set(self.components) <= set(_components(test_components))

    def indexed_in(self, super_rv: RV) -> NDArray[np.intp]:
        """Return where this variable's coordinates lie in `super_rv`, for ``np.take``."""
        starts: dict[RVComp, int] = {}
        position = 0
        for part in _components(super_rv):
            starts.setdefault(part, position)
            position += part.dimension
        index: list[int] = []
        for part in self.components:
            if part not in starts:
                raise ValueError(f"{part!r} is not a component of {super_rv!r}")
            index.extend(range(starts[part], starts[part] + part.dimension))
        return np.array(index, dtype=np.intp)

    def __repr__(self) -> str:
        return f"RV({', '.join(map(repr, self.components))})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "components": self.components, "name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        RV.__init__(self, state["components"])
        self.name = state["name"]


def anonymous(dimension: int) -> RV:
    """Make ``RV(RVComp(dimension))``, or ``RV()`` for 0, quickly: most densities need two."""
    rv = RV.__new__(RV)
    rv.components, rv.dimension, rv.name = [], dimension, "[?]" if dimension else "[]"
    if dimension:
        part = RVComp.__new__(RVComp)
        part.dimension, part.name = dimension, None
        rv.components.append(part)
    return rv
