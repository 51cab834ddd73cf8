"""Sphinx settings. `make doc` builds the manual from the pure package, which has the signatures."""

import pybayes

project = "PyBayes"
author = "the PyBayes developers"
copyright = f"2026, {author}"
release = pybayes.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types with their shapes
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_param = False  # types such as "(mean, cov)" are prose, not references
html_theme_options = {"description": "Recursive Bayesian estimation", "page_width": "1080px"}
