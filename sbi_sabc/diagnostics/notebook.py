"""A result as a notebook shows it."""

from html import escape

import pandas as pd

_MOST_ROWS = 60


def as_html(verdict: str, parameters: pd.DataFrame | None, report: str) -> str:
    """Return the verdict, the table of the parameters, and the full report folded beneath them.

    All text is escaped, and the classes keep MathJax from reading dollar signs in a name.
    """
    table = ""
    if parameters is not None:
        table = parameters.to_html(float_format="{:.4g}".format, max_rows=_MOST_ROWS, escape=True)
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>SABC result:</strong> {escape(verdict)}</p>{table}"
        f"<details><summary>Full report</summary><pre>{escape(report)}</pre></details></div>"
    )
