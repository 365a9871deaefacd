"""A run as one safetensors file, with its structure as JSON in the header. Loading runs no code.

The header has "format", "version", "state" and "sha256". `schema` says what the state holds.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from sbi_sabc.stages.state import State
from sbi_sabc.storage import version_1
from sbi_sabc.storage.schema import VERSION, decode, encode

_FORMAT = "sbi_sabc run"
_READERS: dict[int, Callable] = {1: version_1.migrate, VERSION: decode}


def save(state: State, path: Path) -> None:
    tensors: dict[str, Tensor] = {}
    text = json.dumps(encode(state, tensors))
    header = {"format": _FORMAT, "version": str(VERSION), "state": text}
    write_whole(
        path, safetensors.torch.save(tensors, header | {"sha256": _checksum(text, tensors)})
    )


def write_whole(path: Path, data: bytes) -> None:
    """Write beside `path` and rename, so that the old file stays whole until the new one is."""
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
    except (ValueError, KeyError, TypeError, RecursionError):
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
            state = _READERS[version](json.loads(header["state"]), tensors)
            if isinstance(state, State):
                return state
    except Exception as error:  # whatever a record makes of fields that are not its own
        raise ValueError(damaged) from error
    raise ValueError(damaged)


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for _, tensor in sorted(tensors.items()):
        digest.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
