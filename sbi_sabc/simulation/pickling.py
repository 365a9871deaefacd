"""Pickling the user's own objects, for workers and for files."""

import io
import os
import sys
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

_FEWEST_VARIABLES = 3  # a smaller dictionary may equal a bare environment by chance


class _Pickler(cloudpickle.Pickler):
    """Like cloudpickle, but it only names the things that every process has for itself."""

    def reducer_override(self, value: Any) -> Any:
        for name in ("environ", "environb"):
            if type(value) is type(os.environ) and value is getattr(os, name, None):
                return getattr, (os, name)
        # cloudpickle cannot pickle a module that has a class of its own, as msprime has.
        if type(value) is not ModuleType and issubclass(type(value), ModuleType):
            name = value.__name__
            if sys.modules.get(name) is value:
                return import_module, (name,)
        try:
            return super().reducer_override(value)
        except NameError:
            # From Python 3.14 on, an annotation may name what only a type checker imports.
            return super().reducer_override(_without_annotations(value))


class _FilePickler(_Pickler):
    """Also leaves out the variables in a copy of the environment, such as `os.environ.copy()`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._environment = dict(os.environ)

    def persistent_id(self, value: Any) -> list[tuple] | None:
        """Return the items that a copy of the environment adds to it; None for other values."""
        least = max(_FEWEST_VARIABLES, len(self._environment) // 2)
        if type(value) is not dict or len(value) < least:
            return None
        inherited = {
            name
            for name, text in self._environment.items()
            if isinstance(value.get(name), str) and value[name] == text
        }
        if len(inherited) < least:
            return None
        return [(name, item) for name, item in value.items() if name not in inherited]


def _without_annotations(function: FunctionType) -> FunctionType:
    copy = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy).update(vars(function))
    return copy


def for_workers(value: Any) -> bytes:
    """Return a pickle for `pickle.loads`. Lambdas, closures and a script's functions work too."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def for_files(value: Any) -> bytes:
    """Return a pickle without environment variables. Its reader needs `environment_with`."""
    buffer = io.BytesIO()
    _FilePickler(buffer).dump(value)
    return buffer.getvalue()


def environment_with(items: list[tuple]) -> dict[str, Any]:
    """Return a copy of this process's environment with these items added."""
    return dict(os.environ) | dict(items)
