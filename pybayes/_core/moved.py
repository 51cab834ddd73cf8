"""Modules of earlier releases whose contents now live elsewhere.

Programs import public classes from the modules that defined them, and pickles name those modules,
so each stays importable and forwards its names.
"""

from __future__ import annotations

import importlib
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

# Old module: the modules that hold its names now, all without the leading "pybayes.".
MOVED: dict[str, tuple[str, ...]] = {
    "_arrays": ("_core.arrays",),
    "_config": ("_core.config",),
    "statespace._start": ("statespace.systems",),
    "sts.additive": ("sts.structural",),
    "sts.components": (),
    "sts.components.autoregressive": ("sts.autoregressive",),
    "sts.components.base": ("sts.component",),
    "sts.components.regression": ("sts.regression",),
    "sts.components.seasonal": ("sts.seasonal",),
    "sts.components.sparse": ("sts.regression",),
    "sts.components.trend": ("sts.trend",),
    "sts.integrated": ("sts.structural",),
    "sts.smooth_seasonal": ("sts.seasonal",),
    "sts.fitting.timeline": ("sts.series",),
    "sts.sampling.mixture": ("sts.sampling.posterior",),
    "wrappers.system": ("_core.types",),
}


class MovedModule(ModuleType):
    """Stands in `sys.modules` for a module or package that is no longer a file."""

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__"):
            for home in MOVED[self.__name__.removeprefix("pybayes.")]:
                module = importlib.import_module(f"pybayes.{home}")
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def install() -> None:
    """Make every moved module importable, parents first."""
    for old in sorted(MOVED):
        name = f"pybayes.{old}"
        parent, _, child = name.rpartition(".")
        module = sys.modules[name] = MovedModule(name)
        module.__spec__ = importlib.machinery.ModuleSpec(name, None)
        setattr(sys.modules[parent], child, module)
