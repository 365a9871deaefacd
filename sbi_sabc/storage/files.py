"""A record as one safetensors file, with its structure as JSON in the header.

The header has "format", "version", "state" and "sha256". `schema` says what the state holds.
Loading a run executes no code.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from sbi_sabc import memory
from sbi_sabc.atomic import sole_writer, write_whole
from sbi_sabc.simulation.journal import FinishedRows
from sbi_sabc.stages.state import State
from sbi_sabc.storage import version_1
from sbi_sabc.storage.constants import ConstantsDiffer
from sbi_sabc.storage.schema import VERSION, Decoder, Encoder

_LONGEST_HEADER = 10**8  # bytes, as in safetensors
_PENDING = ("pending.numbers", "pending.theta", "pending.x")  # tensors that a checkpoint may have


class FileError(ValueError):
    """A file cannot be used, and the message says why."""


def pack(record: Any, kind: str, pending: FinishedRows | None = None) -> bytes:
    """Return the bytes of a file. Its kind is run, trainer, posterior, estimator or result.

    `pending` are the simulations that an unfinished run has made since the state in `record`.
    """
    encoder = Encoder()
    text = json.dumps(encoder(record))
    if pending is not None:
        encoder.tensors |= {
            key: part.contiguous() for key, part in zip(_PENDING, pending, strict=True)
        }
    header = {"format": f"sbi_sabc {kind}", "version": str(VERSION), "state": text}
    header["sha256"] = _checksum(text, encoder.tensors)
    return safetensors.torch.save(encoder.tensors, header)


def unpack(
    data: bytes, kind: str, name: str, unpickle: Callable[[bytes], Any] | None = None
) -> Any:
    """Return the record that `pack` made into `data`, with its tensors on the CPU.

    Args:
        data: The bytes of the file.
        kind: The kind that it must have.
        name: What to call the file in an error.
        unpickle: Restores an object of the user's. Without it, a pickle counts as damage.
    """
    header = _header(data, kind, name)
    try:
        # Copies, because arithmetic on unaligned memory can round differently.
        tensors = {key: value.clone() for key, value in safetensors.torch.load(data).items()}
        if _checksum(header["state"], tensors) == header["sha256"]:
            tree, version = json.loads(header["state"]), int(header["version"])
            if version == 1:
                return version_1.migrate(tree, tensors)
            if version > 1:
                return Decoder(tensors, unpickle)(tree)
    except ConstantsDiffer as error:
        raise FileError(f"{name} cannot be used. {error}") from None
    except Exception as error:  # whatever a record makes of fields that are not its own
        raise _damaged(name) from error
    raise _damaged(name)


def _damaged(name: Any) -> FileError:
    return FileError(
        f"{name} is cut short or damaged. Restore a copy, or move it away to start afresh."
    )


def _header(data: bytes, kind: str, name: str) -> dict[str, str]:
    """Return the header, or raise if the file is foreign, damaged or too new."""
    try:
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]
        version = int(header["version"]) if header["format"] == f"sbi_sabc {kind}" else None
    except (ValueError, KeyError, TypeError, RecursionError):
        version = None
        if len(data) < 64 or b'{"__metadata__"' in data[:64]:
            raise _damaged(name) from None
    if version is None:
        hint = (
            "If it is a saved trainer, use SABC.load"
            if data[:1] == b"\x80"
            else "Choose another path"
        )
        raise FileError(f"{name} is not a file of sbi_sabc's {kind}s. {hint}.")
    if version > VERSION:
        raise FileError(
            f"{name} has format version {version}, newer than this release's {VERSION}. Upgrade "
            "sbi_sabc to open it."
        )
    return header


def _beginning(path: Path) -> bytes:
    """Read no more than a header could fill, so that a large foreign file is quickly refused."""
    with open(path, "rb") as file:
        first = file.read(64)
        size = int.from_bytes(first[:8], "little")
        return first + file.read(size if size <= _LONGEST_HEADER else 0)


def is_run(path: Path) -> bool:
    """Return whether the file begins as a saved result or a checkpoint does."""
    beginning = _beginning(path)
    return beginning[8:].startswith(b'{"__metadata__"') and b'"sbi_sabc run"' in beginning


def save(state: State, path: Path) -> None:
    """Write a run to `path`, unless another run is using that file as its checkpoint."""
    with sole_writer(path):
        write_whole(path, pack(state, "run"))


def load(path: Path) -> State:
    """Return the run in the file, or raise a `FileError` that says why it holds none."""
    _header(_beginning(path), "run", str(path))
    memory.require(3 * path.stat().st_size, f"Reading {path}", "Open it on a larger machine.")
    state = unpack(path.read_bytes(), "run", str(path))
    if not isinstance(state, State):
        raise _damaged(path)
    return state


def load_pending(path: Path) -> FinishedRows | None:
    """Return the simulations of the interrupted step, from a file that `load` has accepted."""
    with safetensors.safe_open(path, "pt") as file:
        if not set(_PENDING) <= set(file.keys()):
            return None
        return FinishedRows(*(file.get_tensor(key).clone() for key in _PENDING))


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for _, tensor in sorted(tensors.items()):
        digest.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
