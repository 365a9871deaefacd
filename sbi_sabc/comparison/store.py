"""Finished pieces of a benchmark on disk, so that it goes on where it stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from sbi_sabc.atomic import write_whole
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation.agreement import agrees_with_stored
from sbi_sabc.simulation.probe import Probe, is_same_output
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.simulator import Simulator

_REPEATED_ROWS = 10  # the first of the stored rows, which are one call
_STORED_ROWS, _STORED_COLUMNS = 200, 64  # of the simulations by which a folder knows its simulator
_TESTED_ROWS = 30
ScoredSamples = tuple[dict[str, Any], Tensor]  # a row of the table, and the samples behind it


def remembered(
    out: Path | None, name: str, about: dict, compute: Callable[[], ScoredSamples]
) -> ScoredSamples:
    """Return the result called `name` from the folder `out`, or compute it and write it there.

    `about` says what the result depends on. A row whose status is not "ok" is tried again.
    """
    if out is None:
        return compute()
    path, stamp = out / "runs" / f"{name}.safetensors", json.dumps(about, sort_keys=True)
    if path.exists():
        try:
            with safe_open(path, "pt") as file:
                stored, samples = file.metadata(), file.get_tensor("samples")
            old, row = json.loads(stored["about"]), json.loads(stored["row"])
        except (SafetensorError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged ({error}). Delete it to redo it.") from None
        changed = [key for key, value in json.loads(stamp).items() if old.get(key) != value]
        if changed:
            raise ValueError(
                f"{out} holds results for another {' and '.join(changed)}. Choose a new folder."
            )
        return row, samples
    row, samples = compute()
    if row.get("status", "ok") == "ok":
        metadata = {"about": stamp, "row": json.dumps(row)}
        data = safetensors.torch.save({"samples": samples.contiguous()}, metadata)
        write_whole(path, data)
    return row, samples


def claim_folder(out: Path, prior: Prior, simulator: Simulator, probe: Probe) -> None:
    """Record the problem in the folder `out`, or refuse it if it holds another problem's results.

    The prior is known by its draws, and the simulator by what it gives. If our seeds govern it,
    it must repeat the stored simulations. Otherwise a few new ones are tested against them.
    """
    path = out / "runs" / "problem.json"
    theta = prior.space.to_theta(prior.draws[:_STORED_ROWS])
    # The outermost rows are the ones repeated, as an edit may show only at the prior's edges.
    values = theta.double().reshape(len(theta), -1)
    distances = ((values - values.mean(0)) / values.std(0)).nan_to_num().abs().amax(1)
    theta = theta[distances.argsort(descending=True, stable=True)]
    first = theta[:_REPEATED_ROWS]

    def simulate(rows: Tensor, first_row: int) -> Tensor:
        with seeded():
            x = simulator(rows, probe.convention, 1, first_row).reshape(len(rows), -1)
        return x[:, :: -(-x.shape[1] // _STORED_COLUMNS)].double()

    new = {"prior": _rounded(prior.draws[:20]), "output": _rounded(probe.x)}
    if not path.exists():
        x = torch.cat([simulate(first, 0), simulate(theta[len(first) :], len(first))])
        write_whole(path, json.dumps(new | {"x": x.tolist()}).encode())
        return
    try:
        old = json.loads(path.read_bytes())
        changed = {key for key, value in new.items() if old[key] != value}
        x = torch.tensor(old.get("x", []), dtype=torch.float64, device="cpu")
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{path} is damaged. Delete it if the problem is the same.") from None
    if "prior" in changed:
        raise ValueError(f"{out} holds results for another prior. Choose a new folder.")

    if not len(x):  # a folder that has only the probe's call
        is_same = "output" not in changed or not probe.repeatable
    elif probe.repeatable and is_same_output(again := simulate(first, 0), x[: len(first)]):
        is_same = True
    elif probe.repeatable and is_same_output(again, simulate(first, 0)):
        is_same = False  # and it did not just look repeatable by chance, as discrete data may
    else:
        generator = torch.Generator().manual_seed(0)
        is_same = agrees_with_stored(
            theta, x, lambda rows: simulate(rows, len(theta)), _TESTED_ROWS, generator
        )
    if not is_same:
        raise ValueError(f"{out} holds results for another simulator. Choose a new folder.")


def _rounded(values: Tensor) -> list[str]:
    return [f"{value:.4g}" for value in values.flatten()[:200].tolist()]
