"""Numba's pipeline for a kernel and for its parts, without the work that it would do twice.

Numba optimises each function and makes its machine code. It then copies the function into every
caller and does both again, so a part that lies three calls deep is compiled four times. Here a
part is only translated, and the kernel that uses it optimises everything at once.
"""

import gc
from typing import Any

from numba import types
from numba.core import codegen, compiler

from sbi_sabc.compiling import announced


class _KernelLibrary(codegen.JITCodeLibrary):
    """The code of a kernel, with all its parts."""

    def _optimize_functions(self, module: Any) -> None:
        """Leave out the passes over single functions, which those over the whole code repeat."""
        module.data_layout = self.codegen._data_layout


class _PartLibrary(_KernelLibrary):
    """The code of one part, which is kept for its callers and never run by itself."""

    def _optimize_final_module(self) -> None:
        """Set aside the copy for callers, and mark the original as needing no machine code."""
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # several parts may bring the same one along
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class PartCompiler(compiler.Compiler):
    """The pipeline of a function that only compiled functions call."""

    _library: Any = _PartLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class KernelCompiler(PartCompiler):
    """The pipeline of a function that Python calls."""

    _library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        # The compiler makes millions of objects. They would set off many collections, each of which
        # also walks through all that torch has imported.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            with announced():
                return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


def ignore_constants(part: Any) -> None:
    """Have this function compiled once for each type of argument, and not for each constant."""
    find_code = part.get_call_template

    def for_plain_types(arguments: Any, keywords: Any) -> Any:
        return find_code(tuple(map(types.unliteral, arguments)), keywords)

    part.get_call_template = for_plain_types
