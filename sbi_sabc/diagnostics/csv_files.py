"""The one writer of CSV files."""

from pathlib import Path
from typing import Any

import pandas as pd

from sbi_sabc.atomic import write_whole

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(table: pd.DataFrame, path: Path, index: bool = False) -> None:
    """Write a table so that a spreadsheet shows its names and other text as text.

    A spreadsheet runs a cell such as `=1+1` as a formula, so such a cell gets a leading apostrophe.
    Numbers are written as they are.
    """
    safe = table.rename(index=_as_text, columns=_as_text)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(_as_text)
    write_whole(path, safe.to_csv(index=index, lineterminator="\r\n").encode())


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
