"""What the annealing contributes to a default run: the scoreboard with the search and without."""

from collections.abc import Sequence
from pathlib import Path
from unittest import mock

import pandas as pd

from sbi_sabc import thresholds
from sbi_sabc.benchmark.scoreboard import scoreboard

_COLUMNS = ["problem", "seed", "shift", "narrowest", "widest", "right", "warned", "cpu_seconds"]


def annealing(
    names: Sequence[str], budget: int, seeds: int, module: str | None, out: Path | None
) -> pd.DataFrame:
    """Return a row for each run. Without the search, emulators aim the rounds from the start."""
    tables = []
    for label, share in (("with", thresholds.SEARCH_SHARE), ("without", 0.0)):
        folder = out and out / f"{label}_search"
        with mock.patch.object(thresholds, "SEARCH_SHARE", share):
            runs = scoreboard(names, [budget], ["sabc"], range(seeds), module, out=folder)
        tables.append(runs[_COLUMNS].assign(search=label))
    return pd.concat(tables).sort_values(["problem", "seed"], kind="stable")
