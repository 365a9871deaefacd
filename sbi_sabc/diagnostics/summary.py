"""A posterior as a table, with a row for each parameter."""

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_sabc.priors.prior import Prior
from sbi_sabc.stages.state import Finished

_LEVELS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
SUMMARY_DRAWS = 40_000  # whose own error is half a hundredth of an sd


def summary_table(state: Finished, draws: Tensor, prior: Prior | None) -> pd.DataFrame:
    """Return the table for `draws` (n, d) from the posterior. What is not known is NaN."""
    values, uncertainty = draws.double().numpy(), state.answer.uncertainty
    table = pd.DataFrame(index=pd.Index(state.info.parameter_names))
    table["mean"], table["sd"] = values.mean(0), values.std(0)
    for label, level in _LEVELS.items():
        table[label] = np.quantile(values, level, axis=0)
    prior_sd = prior.sd if prior else state.prior_sd
    table["contraction"] = np.nan if prior_sd is None else 1 - (table["sd"] / prior_sd.numpy()) ** 2
    table["error"] = np.nan if uncertainty is None else uncertainty.error.numpy()
    table["sd_error"] = np.nan if uncertainty is None else uncertainty.sd_error.numpy()
    return table


def modes_table(state: Finished) -> pd.DataFrame | None:
    """Return each mode's mass, its error and its mean; None unless there are several modes."""
    uncertainty = state.answer.uncertainty
    if uncertainty is None or len(uncertainty.masses) < 2:
        return None
    masses = pd.DataFrame({"mass": uncertainty.masses, "error": uncertainty.mass_errors})
    means = pd.DataFrame(uncertainty.mode_means.numpy(), columns=state.info.parameter_names)
    return pd.concat([masses, means], axis=1).set_axis([f"mode {i + 1}" for i in masses.index])
