"""Sphinx settings. The build needs dfo_engine installed, and no network."""

import dfo_engine

project = "dfo_engine"
author = "The dfo_engine developers"
release = dfo_engine.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_show_copyright = False
html_theme_options = {
    "description": "Minimise expensive black-box functions without derivatives",
    "page_width": "1140px",  # fits a line of 100 characters
}
