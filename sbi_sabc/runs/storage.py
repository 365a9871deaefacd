"""A run as one safetensors file, with its structure as JSON in the header. Loading runs no code.

The header has "format", "version", "state" and "sha256". In the state, a tensor is
{"tensor": key}, a dictionary {"dict": {...}}, and an object {"class": name, "fields": {...}}.
A change to the fields of a stored class needs a new version, and a migration in `load`.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.sweep import Annealing, Population
from sbi_sabc.refinement.adjustment import Adjustment
from sbi_sabc.refinement.approximation import Approximation
from sbi_sabc.refinement.density import Density
from sbi_sabc.refinement.kernel import Kernel
from sbi_sabc.refinement.mixture import Mixture
from sbi_sabc.refinement.pool import Pool, Rows
from sbi_sabc.refinement.warp import Warp
from sbi_sabc.runs import state as parts
from sbi_sabc.runs.settings import Limits
from sbi_sabc.runs.state import State
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.space import Block, Space

VERSION = 1
_FORMAT = "sbi_sabc run"
_STORED: list[type] = [
    *[State, parts.Stage, parts.Identity, parts.Draws, parts.Statistics, parts.Log],
    *[parts.Refinement, parts.Predictive, Limits, Space, Block, Probe, Convention],
    *[Annealing, Population, Energy, Pool, Rows, Mixture, Kernel, Adjustment],
    *[Approximation, Density, Warp],
]
_CLASSES = {kind.__name__: kind for kind in _STORED}


def save(state: State, path: Path) -> None:
    """Write beside `path` and rename, so that the old file stays whole until the new one is."""
    tensors: dict[str, Tensor] = {}
    text = json.dumps(_encode(state, tensors))
    header = {"format": _FORMAT, "version": str(VERSION), "state": text}
    data = safetensors.torch.save(tensors, header | {"sha256": _checksum(text, tensors)})
    path = path.resolve()
    part = path.with_name(path.name + ".part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(part, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(part, path)
    finally:
        with contextlib.suppress(OSError):
            part.unlink()


def load(path: Path) -> State:
    """The run in the file, on the CPU. A ValueError says why a file cannot be one."""
    data = path.read_bytes()
    damaged = f"{path} is cut short or damaged. Restore a copy, or move it away to start afresh."
    try:
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]
        version = int(header["version"]) if header["format"] == _FORMAT else None
    except (ValueError, KeyError, TypeError):
        version = None
        if len(data) < 64 or b'{"__metadata__"' in data[:64]:
            raise ValueError(damaged) from None
    if version is None:
        raise ValueError(f"{path} is not a file of sbi_sabc. Choose another path.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {VERSION}. Upgrade "
            "sbi_sabc to open it."
        )
    try:
        # Copies, because arithmetic on unaligned memory can round differently.
        tensors = {key: value.clone() for key, value in safetensors.torch.load(data).items()}
        if _checksum(header["state"], tensors) == header["sha256"]:
            return _decode(json.loads(header["state"]), tensors)
    except (SafetensorError, ValueError, KeyError, TypeError, RuntimeError):
        pass
    raise ValueError(damaged)


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for _, tensor in sorted(tensors.items()):
        digest.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        key = str(len(tensors))
        tensors[key] = value.cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": key}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        fields = {name: _encode(getattr(value, name), tensors) for name in names}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, tensors) for key, item in value.items()}}
    return [_encode(item, tensors) for item in value] if isinstance(value, list) else value


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_decode(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    items = value["dict"] if "dict" in value else value["fields"]
    items = {key: _decode(item, tensors) for key, item in items.items()}
    return items if "dict" in value else _CLASSES[value["class"]](**items)
