"""Compiling a function with Numba, and keeping its machine code on disk.

Numba's own cache (`cache=True`) watches only the file that defines a kernel, so it goes on serving
old code after a helper or a constant in another file has changed. It also raises on a full disk or
a damaged file. Here a file's name is a digest of everything that went into its code, and a file
that cannot be read or written only costs the time to compile again.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize

from sbi_sabc.atomic import write_whole
from sbi_sabc.compiling.pipelines import KernelCompiler, PartCompiler, ignore_constants

_KERNEL: dict[str, Any] = {"pipeline_class": KernelCompiler}
_PART: dict[str, Any] = {"pipeline_class": PartCompiler, "no_cpython_wrapper": True}
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# The source of each module that defines compiled functions, as it was when it was imported.
_SOURCES: dict[str, bytes] = {}


def jit(cached: bool = False, is_part: bool = False, **options: Any) -> Callable[[Callable], Any]:
    """Return a decorator like `numba.njit(**options)`. Use it for every compiled function.

    Args:
        cached: Whether to keep the machine code on disk. A function that only other compiled
            functions call does not need that, because their code includes it.
        is_part: Whether only compiled functions call it. It then gets no machine code of its own.
    """

    def decorate(function: Callable) -> Any:
        if function.__module__ not in _SOURCES:
            module: Any = sys.modules[function.__module__]
            _SOURCES[function.__module__] = module.__loader__.get_data(module.__file__)
        compiled: Any = numba.njit(**options, **(_PART if is_part else _KERNEL if cached else {}))(
            function
        )
        if is_part:
            ignore_constants(compiled)
        if cached:
            compiled._cache = KernelCache(function)
        return compiled

    return decorate


class KernelCache(caching.NullCache):
    """The files of one kernel. Numba calls its two methods before and after it compiles."""

    def __init__(self, function: Callable) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored kernel for these argument types, or None to have it compiled."""
        context.refresh()
        for path in self._paths(signature, context):
            with contextlib.suppress(Exception):
                stored = path.read_bytes()
                checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                # Damaged machine code would not raise. It would crash, or give wrong numbers.
                if hashlib.sha256(code).digest() == checksum:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Write the compiled kernel to the first folder that takes it, if any does."""
        if result.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        for path in self._paths(signature, result.target_context):
            with contextlib.suppress(Exception):
                code = serialize.dumps(result._reduce())
                write_whole(path, hashlib.sha256(code).digest() + code)
                return

    def _paths(self, signature: Any, context: Any) -> list[Path]:
        """Return the kernel's file in each folder. Its name does not depend on where the package
        lies, so several installations can share a folder."""
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        processor = context.codegen().magic_tuple()
        inputs = list(_inputs(sys.modules[self._function.__module__], set()))
        digest = hashlib.sha256(repr((versions, processor, signature, inputs)).encode()).hexdigest()
        return [folder / f"{self._function.__name__}-{digest[:32]}.kernel" for folder in _folders()]


def _folders() -> list[Path]:
    """Return the folders of the cache, in the order in which Numba would choose among them."""
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen, "sbi_sabc")]
    beside_the_package = Path(__file__).parent / "__pycache__"
    return [beside_the_package, platformdirs.user_cache_path("sbi_sabc") / "kernels"]


def _inputs(module: ModuleType, seen: set[str]) -> Iterator[object]:
    """Yield all that the compiled functions of a module can depend on.

    That is its source, the values of the constants that it defines or imports, and the same for
    each module from which it imports compiled functions.
    """
    if module.__name__ in seen:
        return
    seen.add(module.__name__)
    yield _SOURCES.get(module.__name__)
    for name, value in sorted(vars(module).items()):
        if name.startswith("__"):
            continue
        if isinstance(value, int | float | str | tuple | np.generic):
            yield name, value
        elif isinstance(value, np.ndarray):
            yield name, value.dtype, value.tolist()
        elif isinstance(value, ModuleType):
            if value.__name__.partition(".")[0] == module.__name__.partition(".")[0]:
                yield from _inputs(value, seen)
        elif getattr(value, "__module__", None) in _SOURCES:
            yield from _inputs(sys.modules[value.__module__], seen)
