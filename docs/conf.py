"""Settings of the site: `python -m sphinx -W docs site` builds it."""

project = "sbi_sabc"
copyright = "2026, The sbi_sabc contributors"
author = "The sbi_sabc contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]

html_theme = "sphinx_book_theme"
html_title = "sbi_sabc"

myst_fence_as_directive = ["mermaid"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tutorials keep their output, and the tests run them

autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
