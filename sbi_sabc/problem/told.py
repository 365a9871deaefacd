"""Reading the data that `tell` is given, as one row for each id."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.problem.appended import data_rows
from sbi_sabc.problem.rows import Rows, paired, read_beside
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.labels import Axis


def told_rows(
    data: Any, ids: Tensor, theta: Tensor, known: Convention | None, names: Sequence[str] | None
) -> tuple[Tensor, Convention | None]:
    """Return the data (m, ...) in the order of the ids, and the form of one simulation.

    Rows that have an index are matched to the ids by it. Data that hold no number at all are
    failures of any shape: they come back as NaN (m,), and leave the form as it is.

    Args:
        data: What a simulator may return for m parameter sets, or a list of m simulations.
        ids: (m,).
        theta: (m, d). The jobs' parameters, which settle what pandas' default index means.
        known: The form of the earlier simulations, if any has succeeded.
        names: The names of the statistics, if the user gave any.
    """
    count = len(ids)
    if isinstance(data, Mapping) and set(data) == set(ids.tolist()):  # one entry for each job
        data = [data[key] for key in ids.tolist()]
    fields = read_beside(data, [], count if count > 1 else None)
    is_whole = all(part.ndim == 0 or len(part) == count or count == 1 for part in fields.values())
    if is_whole and not any(part.isfinite().any() for part in fields.values()):
        return torch.full((count,), torch.nan, device="cpu"), known
    rows = data_rows(fields, known.layout if known else None, names, count)
    x = rows.values
    if count == 1 and (not x.ndim or len(x) != 1):  # one simulation, without a first axis
        x = x[None]
    if not x.ndim or len(x) != count:
        raise ValueError(
            f"The data must have one row for each of the {count:,} ids, but their shape is "
            f"{tuple(x.shape)}. Nothing of this call was stored."
        )
    jobs = Rows(theta, index=Axis(count, labels=ids.tolist()))
    x = paired({"ids": jobs, "x": replace(rows, values=x)})["x"]
    if known is None:
        return x.clone(), Convention(False, "batch", list(x.shape[1:]), rows.layout)
    shape = known.shape or []
    if [size for size in x.shape[1:] if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(
            f"Each simulation must have the shape {tuple(shape)}, like the earlier ones, but these "
            f"have {tuple(x.shape[1:])}. Nothing of this call was stored."
        )
    return x.reshape(count, *shape).clone(), known
