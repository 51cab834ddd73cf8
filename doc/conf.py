"""Sphinx settings, for `make doc`."""

from typing import Any

from docutils.nodes import SkipNode
from latex2mathml.converter import convert
from sphinx_gallery.sorting import ExplicitOrder

import pybayes

project = "PyBayes"
author = "the PyBayes developers"
copyright = f"2026, {author}"
release = pybayes.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples", "sg_execution_times.rst"]
suppress_warnings = ["config.cache"]  # the order of the tutorials is an object
default_role = "code"
html_theme = "furo"
html_math_renderer = "mathml"  # which needs no script from the network
html_title = f"PyBayes {release}"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
toc_object_entries_show_parents = "hide"

autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types with their shapes
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # types such as "(mean, cov)" are prose, not references
napoleon_use_rtype = False

TUTORIALS = ["first_filter", "radar", "many_targets", "stochastic_volatility", "forecast_table"]
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py",
    "within_subsection_order": ExplicitOrder([*(f"{name}.py" for name in TUTORIALS), "*"]),
    "download_all_examples": False,
    "notebook_extensions": [],
    "capture_repr": (),
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "remove_config_comments": True,
}

PACKAGES = [pybayes, pybayes.mcmc, pybayes.statespace, pybayes.sts]
EXPORTED = [getattr(package, name) for package in PACKAGES for name in package.__all__]


def public_bases(app: Any, name: str, cls: type, options: Any, bases: list[type]) -> None:
    """Show the nearest ancestor that a user can name."""
    named = [base for base in cls.__mro__[1:] if not base.__module__.startswith("pybayes.")]
    bases[:] = ([base for base in cls.__mro__[1:] if base in EXPORTED] + named)[:1]


def drop_plain_base(app: Any, doctree: Any) -> None:
    for paragraph in list(doctree.findall(lambda node: node.tagname == "paragraph")):
        if paragraph.astext() == "Bases: object":
            paragraph.parent.remove(paragraph)


def skip_bare_field(app: Any, what: str, name: str, value: Any, *_: Any) -> bool | None:
    """A named tuple's fields are described under its class's attributes."""
    return (getattr(value, "__doc__", None) or "").startswith("Alias for field") or None


def replacing(old: str, new: str) -> Any:
    def edit(app: Any, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
        if what in ("property", "attribute"):
            lines[:1] = [line.replace(old, new) for line in lines[:1]]

    return edit


def write_mathml(writer: Any, node: Any) -> None:
    tex, is_block = node.astext(), node.tagname == "math_block"
    if "&" in tex:
        tex = rf"\begin{{split}} {tex} \end{{split}}"
    writer.body.append(convert(tex, display="block" if is_block else "inline"))
    raise SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    # Napoleon, which runs in between, would take all before a property's colon for its type.
    app.connect("autodoc-process-docstring", replacing(": ", "\0"), priority=400)
    app.connect("autodoc-process-docstring", replacing("\0", ": "), priority=600)
    app.connect("autodoc-skip-member", skip_bare_field)
    app.connect("autodoc-process-bases", public_bases)
    app.connect("doctree-read", drop_plain_base)
