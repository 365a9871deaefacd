"""Observed values to which the model gives probability zero, such as a count of −1 or 3.5.

The misfit check looks for values that lie far from the simulations. These may lie close to them, so
an emulator gives them a likelihood, and the posterior looks sound.
"""

import math

import torch
from torch import Tensor

from sbi_sabc.checks.misfit import listed
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import Table

_FEWEST_ROWS = 200  # fewer simulations cannot show what never happens
_NEIGHBOURS = 20  # simulated values on one side of an observed one, which show an edge there
_LARGEST_COUNT = 2**22  # beyond it, float32 has hardly any fractions


def impossible_values(problem: Problem, table: Table, observed: Tensor) -> str:
    """Return a sentence that names the observed values of probability zero, or "" if none is.

    Args:
        problem: It gives the values' names.
        table: All the simulations.
        observed: (T, ...), the data of each trial, with NaN where a value is missing.
    """
    valid = table[~table.failed] if table.failed.any() else table
    if len(valid) < _FEWEST_ROWS or not table.has_data or problem.observation.padded:
        return ""
    conditions = problem.observation.conditions
    first = conditions.count if conditions else 0  # the user sets these columns
    simulated, observed = valid.data.flatten(1)[:, first:], observed.cpu().flatten(1)[:, first:]

    is_impossible = _is_no_count(simulated, observed)
    reason = "where every simulation gives a count"
    if not is_impossible.any() and _has_zero_likelihood(valid):
        is_impossible = _is_in_hole(simulated, observed)
        reason = "outside the support of the simulator's law at every θ that was tried"
        if not is_impossible.any():
            return _wrong_total(simulated, observed)
    if not is_impossible.any():
        return ""

    names, found = problem.data_names()[first:], []
    for trial, column in is_impossible.nonzero().tolist():
        place = names[column] + (f" of trial {trial}" if len(observed) > 1 else "")
        found.append(f"{place} is {float(observed[trial, column]):.7g}")
    return f"The observation has probability zero: {listed(found)}, {reason}."


def _is_no_count(simulated: Tensor, observed: Tensor) -> Tensor:
    """Return which observed values (T, D) are fractions, or negative, in a column of counts."""
    low, high = simulated.aminmax(dim=0)
    is_whole = (simulated == simulated.round()).all(0) & (low < high)
    is_whole &= high.maximum(-low) < _LARGEST_COUNT
    is_fraction = (observed - observed.round()).abs() > 1e-4 + 1e-6 * observed.abs()
    stops_at_zero = (low == 0) & ((simulated == 0).sum(0) >= _NEIGHBOURS)
    return is_whole & (is_fraction | (stops_at_zero & (observed < -0.5)))


def _has_zero_likelihood(rows: Table) -> bool:
    """Return whether the simulator returns a law, and no θ gave the observation any likelihood.

    This alone proves nothing. A simulator with bounded noise around a hidden random state may never
    come near enough to possible data.
    """
    known = rows.log_likelihood[~rows.log_likelihood.isnan()]
    return len(known) >= _FEWEST_ROWS and bool((known == -math.inf).all())


def _is_in_hole(simulated: Tensor, observed: Tensor) -> Tensor:
    """Return which observed values (T, D) lie where the simulated ones (n, D) stop short.

    On each side, the nearest simulated value must be further from the observed one than from the
    next `_NEIGHBOURS`. In a tail that only thins out, it hardly ever is.
    """
    ordered = simulated.T.sort(1).values.contiguous()
    values, last = observed.T.to(ordered).contiguous(), len(simulated) - 1
    place = torch.searchsorted(ordered, values)

    def neighbour(offset: int) -> Tensor:
        return ordered.gather(1, (place + offset).clamp(0, last))

    below, above = neighbour(-1), neighbour(0)
    is_clear_below = (place == 0) | (values - below > below - neighbour(-1 - _NEIGHBOURS))
    is_clear_above = (place > last) | (above - values > neighbour(_NEIGHBOURS) - above)
    return (is_clear_below & is_clear_above & values.isfinite()).T


def _wrong_total(simulated: Tensor, observed: Tensor) -> str:
    """Return a sentence if the simulated values have a fixed sum, and the observed ones another."""
    totals, own = simulated.double().sum(1), observed.double().sum(1)
    rounding = 1e-6 * float(simulated.abs().sum(1).max())
    wrong = own[(own - totals[0]).abs() > rounding]
    if totals.max() - totals.min() > rounding or not len(wrong):
        return ""
    return (
        f"The observation has probability zero: its values sum to {float(wrong[0]):.7g}, and those "
        f"of every simulation to {float(totals[0]):.7g}."
    )
