"""The one test of whether a fast path may skip an object's methods."""

from __future__ import annotations

from typing import Any

import pybayes.wrappers._numpy as _numpy


def overrides(instance: Any, base: Any, names: tuple[str, ...]) -> bool:
    """Tell whether `instance` answers to any of `names` otherwise than the class `base` does.

    A method or property of a subclass counts, and so does one set on the instance. Nothing is
    cached, since either may be set at any time.
    """
    cls: Any = type(instance)
    attributes = _numpy.own_attributes(instance)
    if cls is base and not attributes:
        return False
    for name in names:
        if attributes and name in attributes:
            return True
        if _numpy.class_attribute(cls, name) is not _numpy.class_attribute(base, name):
            return True
    return False
