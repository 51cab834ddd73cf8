"""Modules import only from the layers below them, and never in a circle."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "wrappers",
    "_core",
    "inference",
    "pdfs",
    "filters",
    "mcmc",
    "statespace",
    "sts",
    "plot",
    "datasets",
]
# These stand on NumPy alone, so the twins may use them too.
LEAVES = {f"pybayes._core{name}" for name in ("", ".errors", ".roots", ".threads", ".types")}
# `from a.b import c, d` and `import a.b as c`, with cimport alike, at any indentation.
STATEMENT = re.compile(
    r"^ *(?:from (pybayes[\w.]*|\.[\w.]*) c?import \(?([\w, ]*)|c?import (pybayes[\w.]*))", re.M
)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def find_imports():
    files = [
        path for path in (ROOT / "pybayes").rglob("*") if path.suffix in (".py", ".pxd", ".pyx")
    ]
    imports = {module_name(path): set() for path in files}
    for path in files:
        code = re.sub(r'""".*?"""', "", path.read_text(encoding="utf-8"), flags=re.S)
        code = re.sub(r"^if TYPE_CHECKING:\n(    .*\n)+", "", code, flags=re.M)  # never runs
        for source, names, module in STATEMENT.findall(code):
            members = {f"{source}.{name.split()[0]}" for name in names.split(",") if name.strip()}
            imports[module_name(path)] |= {source or module} | (members & imports.keys())
    exempt = ("pybayes.tests", "pybayes.demo")
    return {
        name: used
        for name, used in imports.items()
        if name != "pybayes" and not name.startswith(exempt)
    }


IMPORTS = find_imports()


def layer(module):
    assert module.startswith("pybayes."), f"{module} is the top-level package, or is relative"
    return -1 if module in LEAVES else LAYERS.index(module.split(".")[1])


@pytest.mark.parametrize("module", sorted(IMPORTS))
def test_imports_go_down(module):
    assert [used for used in IMPORTS[module] if layer(used) > layer(module)] == []


def test_there_is_no_cycle():
    order = list(TopologicalSorter(IMPORTS).static_order())
    assert order.index("pybayes.wrappers._kalman") < order.index("pybayes.filters.kalman")
