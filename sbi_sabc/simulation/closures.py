"""Finding the objects that a user's callable holds: in closures, globals, defaults and attributes.

This is how a simulator's own random generators are found, so that they can be seeded.
"""

import contextlib
import dis
import functools
import inspect
import sys
from importlib import import_module
from typing import Any

_LIBRARIES = frozenset(("torch", "numpy", "scipy", "pandas", "numba", "pyro", "jax", "sbi_sabc"))


def reachable(root: Any, depth: int = 4) -> list[Any]:
    """Return `root` and the objects up to `depth` references away, in a repeatable order.

    The names that a function uses are followed into the user's own modules and classes, but not
    into libraries.
    """
    seen: dict[int, Any] = {}
    level = [root]
    for _ in range(depth + 1):
        fresh = {id(item): item for item in level if id(item) not in seen}
        seen |= fresh
        level = [part for item in fresh.values() for part in _references(item)]
    return list(seen.values())


def _is_library(item: Any) -> bool:
    name = item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", None)
    root = str(name).partition(".")[0]
    return root in _LIBRARIES or root in sys.stdlib_module_names


def _references(item: Any) -> list[Any]:
    """Return what `item` holds, and what it can reach in the user's classes and modules."""
    if inspect.isbuiltin(item):
        return [item.__self__]
    parts = _held_by(item)
    if not inspect.isfunction(item):
        kind = item if inspect.isclass(item) else type(item)
        is_own = not inspect.ismodule(item) and not _is_library(kind)
        return parts + [
            v
            for base in kind.__mro__
            if is_own and not _is_library(base)
            for v in vars(base).values()
        ]
    if _is_library(item):
        return [part for part in parts if not inspect.isfunction(part) or not _is_library(part)]
    parts += _imported_within(item)
    modules = [part for part in parts if inspect.ismodule(part) and not _is_library(part)]
    for _ in range(3):  # package.module.name
        named = [vars(module).get(name) for module in modules for name in names_in(item)]
        parts += named
        modules = [part for part in named if inspect.ismodule(part) and not _is_library(part)]
    return parts


def _imported_within(function: Any) -> list[Any]:
    """Import and return the user's modules that a function imports in its body."""
    found = []
    for step in dis.get_instructions(function):
        root = str(step.argval).partition(".")[0]
        if step.opname == "IMPORT_NAME" and root not in _LIBRARIES | sys.stdlib_module_names:
            for name in (step.argval, f".{step.argval}", root):
                with contextlib.suppress(Exception):  # the call itself will say what is wrong
                    found.append(import_module(name, function.__globals__.get("__package__")))
    for module in [module for module in found if hasattr(module, "__path__")]:
        for name in names_in(function):  # from package import module
            with contextlib.suppress(Exception):
                found.append(import_module(f"{module.__name__}.{name}"))
    return found


def signature_of(function: Any) -> inspect.Signature:
    """Return `inspect.signature(function)`, even if an annotation names something undefined.

    Python 3.14 evaluates annotations on demand, and so fails on a name that is imported only
    under `TYPE_CHECKING`.
    """
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


def names_in(function: Any) -> list[str]:
    """Return the names of the globals and attributes that a function's code uses."""
    codes = [function.__code__, *filter(inspect.iscode, function.__code__.co_consts)]
    return [name for code in codes for name in code.co_names]


def own_functions(root: Any) -> list[Any]:
    """Return the functions of the user's, not of libraries, that a callable can reach."""
    held = reachable(root)
    return [item for item in held if inspect.isfunction(item) and not _is_library(item)]


def _held_by(item: Any) -> list[Any]:
    """Return the objects that a function, a small container or an instance holds directly."""
    if inspect.isfunction(item):
        cells = []
        for cell in item.__closure__ or ():
            try:
                cells.append(cell.cell_contents)
            except ValueError:  # a variable that has no value yet
                continue
        named = [item.__globals__.get(name) for name in names_in(item)]
        return [*cells, *named, *(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
    if inspect.ismethod(item):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, dict | list | tuple):
        return [] if len(item) > 64 else list(item.values() if isinstance(item, dict) else item)
    if inspect.ismodule(item) or inspect.isclass(item):
        return []
    attributes = getattr(item, "__dict__", None)  # a proxy may answer with anything
    own = attributes.values() if isinstance(attributes, dict) else ()
    return [*own, vars(type(item)).get("__call__")]
