"""Finding the C function behind a user's `scipy.LowLevelCallable` or Numba function."""

from __future__ import annotations

import ctypes
import re
import sys
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from pybayes.wrappers._native import Native

SIGNATURE = "int (double *, int, double *, int, double *, int, void *)"


def _python_api(name: str, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(ctypes.c_void_p, *arguments)((name, ctypes.pythonapi))


_capsule_name = _python_api("PyCapsule_GetName", ctypes.py_object)
_capsule_pointer = _python_api("PyCapsule_GetPointer", ctypes.py_object, ctypes.c_void_p)
_capsule_context = _python_api("PyCapsule_GetContext", ctypes.py_object)


class CFunction(LowLevelCallable):
    """A `LowLevelCallable` of the right signature, which survives the copying of its holder."""

    __slots__ = ()

    def __deepcopy__(self, memo: dict[int, Any]) -> CFunction:
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """An address means nothing in another process, but a Cython function has a name."""
        if self.user_data is None:
            for module in list(sys.modules.values()):
                exported = getattr(module, "__dict__", {}).get("__pyx_capi__", {})
                for name, capsule in exported.items():
                    if capsule is self.function:
                        return _from_cython, (module.__name__, name)
        raise TypeError(
            "a LowLevelCallable can be pickled only if it comes from from_cython() and has no "
            "user_data; make it in the process that uses it"
        )


def _from_cython(module: str, name: str) -> CFunction:
    __import__(module)
    return CFunction.from_cython(sys.modules[module], name)


def as_c_function(function: LowLevelCallable, name: str) -> CFunction:
    """Refuse any signature but ours, give or take ``const``."""
    if re.sub(r"\bconst\b|\s", "", function.signature) != SIGNATURE.replace(" ", ""):
        raise TypeError(
            f"{name} must have the C signature {SIGNATURE!r}, for (x, n, cond, k, out, m, "
            f"user_data); got {function.signature!r}"
        )
    return tuple.__new__(CFunction, tuple.__iter__(function))


def is_jitted(function: object) -> bool:
    """Tell a Numba function, without importing Numba for those who have none."""
    registry = sys.modules.get("numba.core.registry")
    return registry is not None and isinstance(function, registry.CPUDispatcher)


def native_c(function: CFunction) -> Native:
    """The function and user data that a `LowLevelCallable` wraps in its capsule."""
    capsule: object = tuple.__getitem__(function, 0)
    address = _capsule_pointer(capsule, _capsule_name(capsule))
    return Native(address, _capsule_context(capsule) or 0, function, False, False)


def native_jitted(
    function: Any, shapes: tuple[tuple[int, ...], ...], vectorized: bool, conditioned: bool
) -> Native | None:
    """A Numba function whose result for one state has one of `shapes`; None if C cannot call it."""
    from pybayes._core.trampolines import trampoline

    compiled = trampoline(function, vectorized, conditioned)
    if compiled is None:
        return None
    padded = [extent for shape in shapes for extent in (*shape, -1, -1)[:2]]
    table = np.array([np.prod(shapes[0]), len(shapes), *padded], np.int64)
    return Native(compiled.address, table.ctypes.data, (compiled, table), True, vectorized)
