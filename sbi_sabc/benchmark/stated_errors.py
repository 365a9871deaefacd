"""The scoreboard's stated errors against its true ones."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sbi_sabc.diagnostics.plots.picture import Picture


def by_parameter(scoreboard: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each parameter of each run that states an error, in true posterior sds."""
    columns = ["true", "stated", "true_sd", "stated_sd"]
    parts = [
        pd.DataFrame(run.by_parameter, columns=columns).assign(warned=run.warned)
        for run in scoreboard.itertuples()
    ]
    return pd.concat(parts, ignore_index=True).dropna()


def coverage(errors: pd.DataFrame) -> dict[str, float]:
    """Return how well the errors of `by_parameter` agree."""
    ratios = errors["true"] / errors["stated"]
    return {
        "means within twice the stated error": (ratios <= 2).mean(),
        "sds within twice the stated error": (errors["true_sd"] <= 2 * errors["stated_sd"]).mean(),
        "worst ratio in a run that does not warn": ratios[~errors["warned"]].max(),
        # Half of all normal errors are below 0.674 standard errors.
        "stated over true standard error": 0.674 / ratios.median(),
    }


def figure(errors: pd.DataFrame) -> Figure:
    """Draw the true error of each posterior mean against the stated one."""
    picture = Picture((6, 4.4), layout="constrained")
    ax, ends = picture.subplots(), np.array([0.01, 3])
    for warned, label in ((False, "the run does not warn"), (True, "it warns")):
        own = errors[errors["warned"] == warned]
        ax.plot(own["stated"].clip(*ends), own["true"].clip(0.003, 6), ".", alpha=0.6, label=label)
    ax.plot(ends, 2 * ends, color="black", linewidth=1, label="twice the stated error")
    ax.set(xscale="log", yscale="log", xlabel="stated error of a mean (posterior sds)")
    ax.set(ylabel="true error (posterior sds)")
    ax.legend(loc="upper left")
    return picture
