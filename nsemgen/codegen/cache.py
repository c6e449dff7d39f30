"""Compile source, or load its machine code from the cache."""

from __future__ import annotations

import ast
import importlib
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numba

from nsemgen import snapshot
from nsemgen.codegen.entries import cached_code, key_of
from nsemgen.codegen.native.library import Function, load, machine_code
from nsemgen.codegen.native.translation import translate
from nsemgen.codegen.through_numba import code_by_numba
from nsemgen.errors import ModelError

Wanted = Callable[[ModuleType], list[tuple[Callable[..., None], Any]]]  # functions to compile, with signatures

_KERNELS = ("nsemgen.kernels", "nsemgen.results.reducers")
_SHAPING = (*_KERNELS, "nsemgen.codegen")  # with the source itself, these decide the machine code
_TEXT = b"".join(text for name, text in snapshot.SOURCES.items() if name.startswith(_SHAPING))


def _imported_kernels() -> dict[str, Any] | None:
    """Import them all now, while the files are as the snapshot has them, and return their specs; or None, too late."""
    names = [name for name in snapshot.SOURCES if name.startswith(_KERNELS) and "scipy" not in name]
    try:
        specs = {name: importlib.import_module(name).__spec__ for name in names}
    except ImportError:
        if snapshot.is_current():
            raise
    return specs if snapshot.is_current() else None


_SPECS = _imported_kernels()


def compile_source(
    source: str, wanted: Wanted, lightly: bool = False, backend: str = "llvm"
) -> tuple[ModuleType, list[Function]]:
    """Run `source` as a module, and compile the `wanted` functions in it. Not for two threads at once."""
    if numba.config.DISABLE_JIT:
        raise ModelError("NUMBA_DISABLE_JIT is set, and a solver runs only as machine code. Unset it.")
    if _SPECS is None or any(getattr(sys.modules.get(name), "__spec__", s) is not s for name, s in _SPECS.items()):
        raise ModelError(snapshot.CHANGED)  # a module that was reloaded has a new spec
    key = key_of(_TEXT, backend.encode(), source.encode())
    module = ModuleType(f"nsemgen_{key}")
    exec(compile(source, f"<{module.__name__}>", "exec"), vars(module))
    functions = wanted(module)

    def by_translator() -> tuple[bytes, bool]:
        return machine_code(translate(functions, ast.parse(source), module.__name__), lightly), True

    make = partial(code_by_numba, functions) if backend == "numba" else by_translator
    code = cached_code(key, source, make, snapshot.is_current)
    return module, load(code, [function.__name__ for function, _ in functions], module)
