"""Settings of the site: `python -m sphinx -W docs site` builds it."""

project = "sbi_sabc"
copyright = "2026, The sbi_sabc contributors"
author = "The sbi_sabc contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "sphinx_book_theme"
html_title = "sbi_sabc"
html_theme_options = {"navbar_persistent": []}  # the sidebar has the search already
html_static_path = ["static"]
html_css_files = ["manual.css"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # the tutorials keep their output, and the tests run them

autodoc_member_order = "bysource"
autodoc_typehints = "none"
maximum_signature_line_length = 100
default_role = "literal"
napoleon_use_ivar = True
