"""Sphinx's settings. `python3 scripts/bootstrap.py docs` builds the site, and fails on any warning."""

import omm_ghmc
from omm_ghmc.support.options.docstrings import PARAMETER_GROUPS

project = "omm_ghmc"
release = omm_ghmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
default_role = "literal"
smartquotes = False  # so that "auto" can be copied into a script

autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give each type, with its unit
napoleon_custom_sections = [(title, "params_style") for title in PARAMETER_GROUPS]
napoleon_use_ivar = True
napoleon_use_rtype = False
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"omm_ghmc {release}"
html_show_copyright = False
