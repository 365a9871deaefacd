"""A posterior predictive check of statistics that the user chooses after the run."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.checks.misfit import Misfit, Predictive, listed
from sbi_sabc.prediction.observed import ObservedData
from sbi_sabc.simulation.containers import as_tensor
from sbi_sabc.simulation.table import finite_rows

FEWEST_PREDICTIONS = 20


def checked_statistics(statistics: Callable, data: ObservedData, draws: Tensor) -> Misfit:
    """Compare the `statistics` of the observation with those of the predictions (n, T, D).

    The predictions get the observation's gaps. Those that failed are left out.
    """
    is_missing = data.values.isnan()
    if not data.is_padded:
        draws = draws[finite_rows(draws[:, ~is_missing])].masked_fill(is_missing, torch.nan)
    both = torch.cat([data.values[None].to(draws), draws])
    trials = [len(data.values)] if data.has_trials else []
    values, names = _columns(statistics(both.reshape(len(both), *trials, *data.shape)), len(both))
    observed, simulated = values[0], values[1:][finite_rows(values[1:])]
    if unknown := [
        name for name, value in zip(names, observed, strict=True) if not value.isfinite()
    ]:
        raise ValueError(
            f"{listed(unknown)} of the observation is NaN or infinite. If the observation has "
            "gaps, use functions that skip NaN, such as nanmean."
        )
    if len(simulated) < FEWEST_PREDICTIONS:
        raise ValueError(
            f"Only {len(simulated)} predictions have finite statistics, and {FEWEST_PREDICTIONS} "
            "are needed. Raise num_simulations, or mend the statistics."
        )
    return Predictive(simulated, observed, names).misfit


def _columns(output: Any, count: int) -> tuple[Tensor, list[str]]:
    """Return the statistics of `count` data sets as (count, k), and their k names."""
    parts, names = [], []
    for name, given in (output if isinstance(output, Mapping) else {"statistic": output}).items():
        values = as_tensor(given).cpu().double()
        if values.shape[:1] != (count,):
            raise ValueError(
                f"statistics must give a value or a row for each of the {count} data sets along "
                f"the first axis of its argument, but gave the shape {tuple(values.shape)}."
            )
        parts.append(values.reshape(count, -1))
        size = parts[-1].shape[1]
        names += [str(name)] if size == 1 else [f"{name}[{i}]" for i in range(size)]
    if not names:
        raise ValueError("statistics gave no value. Return at least one for each data set.")
    return torch.cat(parts, 1), names
