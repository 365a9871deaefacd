"""Finished pieces of a benchmark on disk, so that it goes on where it stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from sbi_sabc.atomic import write_whole

ScoredSamples = tuple[dict[str, Any], Tensor]  # a row of the table, and the samples behind it


def remembered(
    out: Path | None, name: str, about: dict, compute: Callable[[], ScoredSamples]
) -> ScoredSamples:
    """The piece `name`, read from the folder `out` or computed and written there.

    `about` says what the piece depends on. A row whose status is not "ok" is tried again.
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


def claim_folder(out: Path, prior_draws: Tensor, code: str, output: Tensor) -> None:
    """Refuse a folder that holds another problem's results.

    A simulator is known by its `code`, or by its `output` for fixed parameters and seeds.
    """
    path = out / "runs" / "problem.json"
    prior, output_text = (
        [f"{value:.4g}" for value in z.flatten()[:200].tolist()] for z in (prior_draws, output)
    )
    new = {"prior": prior, "code": code, "output": output_text}
    if not path.exists():
        write_whole(path, json.dumps(new).encode())
        return
    try:
        old = json.loads(path.read_bytes())
        changed = {key for key, value in new.items() if old[key] != value}
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{path} is damaged. Delete it if the problem is the same.") from None
    if "prior" in changed or {"code", "output"} <= changed:
        other = "prior" if "prior" in changed else "simulator"
        raise ValueError(f"{out} holds results for another {other}. Choose a new folder.")
