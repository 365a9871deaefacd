"""What a user's callable holds: its closures, globals, defaults and attributes."""

import functools
import hashlib
import inspect
from typing import Any

import numpy as np
import torch


def reachable(root: Any, depth: int = 4) -> list[Any]:
    """`root` and the objects up to `depth` references away, in a repeatable order."""
    seen: dict[int, Any] = {}
    level = [root]
    for _ in range(depth + 1):
        fresh = {id(item): item for item in level if id(item) not in seen}
        seen |= fresh
        level = [part for item in fresh.values() for part in _parts(item)]
    return list(seen.values())


def fingerprint(function: Any) -> str:
    """A digest of a callable's code and constants, which is the same in every process."""
    digest = hashlib.sha256()
    for item in reachable(function):
        if inspect.isfunction(item):
            code = item.__code__
            constants = [c for c in code.co_consts if isinstance(c, int | float | str | tuple)]
            digest.update(code.co_code + repr((code.co_names, constants)).encode())
        elif isinstance(item, torch.Tensor | np.ndarray):
            digest.update(repr(item.reshape(-1)[:1000].tolist()).encode())
        elif isinstance(item, int | float | str | np.number):
            digest.update(repr(item).encode())
        else:
            digest.update(type(item).__name__.encode())
    return digest.hexdigest()


def _parts(item: Any) -> list[Any]:
    if inspect.isfunction(item):
        cells = []
        for cell in item.__closure__ or ():
            try:
                cells.append(cell.cell_contents)
            except ValueError:  # a variable that has no value yet
                continue
        codes = [item.__code__, *filter(inspect.iscode, item.__code__.co_consts)]
        named = [item.__globals__.get(name) for code in codes for name in code.co_names]
        return [*cells, *named, *(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
    if inspect.ismethod(item):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, dict | list | tuple):
        return [] if len(item) > 64 else list(item.values() if isinstance(item, dict) else item)
    if inspect.ismodule(item) or inspect.isclass(item):
        return []
    return [*getattr(item, "__dict__", {}).values(), vars(type(item)).get("__call__")]
