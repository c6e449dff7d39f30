"""Compile source, or load its machine code from the cache."""

from __future__ import annotations

import ast
import hashlib
import itertools
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from nsemgen import kernels
from nsemgen.codegen import entries, native
from nsemgen.codegen.native.library import Function, load, machine_code, processor
from nsemgen.codegen.native.translation import translate
from nsemgen.errors import ModelError

Wanted = Callable[[ModuleType], list[tuple[Callable[..., None], Any]]]  # functions to compile, with signatures

_PRUNE_EVERY, _added = 50, itertools.count()


@cache
def _toolchain() -> bytes:
    """All that shapes machine code, apart from the source."""
    facts = sys.version, numba.__version__, llvmlite.__version__, np.__version__, processor()
    files = (path for package in (kernels, native) for path in sorted(Path(str(package.__file__)).parent.rglob("*.py")))
    return repr(facts).encode() + b"".join(path.read_bytes() for path in files)


def compile_source(source: str, wanted: Wanted, lightly: bool = False) -> tuple[ModuleType, list[Function]]:
    """Run `source` as a module, and compile the `wanted` functions in it. Not for two threads at once."""
    if numba.config.DISABLE_JIT:
        raise ModelError("NUMBA_DISABLE_JIT is set, and a solver runs only as machine code. Unset it.")
    key = hashlib.sha256(_toolchain() + source.encode()).hexdigest()[:32]
    module, entry = ModuleType(f"nsemgen_{key}"), entries.cache_folder() / key
    exec(compile(source, f"<{module.__name__}>", "exec"), vars(module))
    functions = wanted(module)
    if (code := entries.read_code(entry)) is None:
        code = machine_code(translate(functions, ast.parse(source), module.__name__), lightly)
        entries.publish(entry, source, code)
        if next(_added) % _PRUNE_EVERY == 0:
            entries.prune(entry.parent)
    return module, load(code, [function.__name__ for function, _ in functions])
