"""Compile source with numba, or load its machine code from the cache."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import llvmlite.binding
import numba
import numpy as np

from nsemgen import kernels
from nsemgen.codegen import entries
from nsemgen.errors import ModelError
from nsemgen.kernels.primitives import JIT_OPTIONS

Wanted = Callable[[ModuleType], list[tuple[Callable[..., None], Any]]]  # functions to compile, with signatures

_KERNEL_FOLDER = Path(kernels.__file__).parent
_PRUNE_EVERY, _added = 50, itertools.count()


@cache
def _toolchain() -> bytes:
    """All that shapes machine code, apart from the source."""
    try:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    facts = sys.version, numba.__version__, llvmlite.__version__, np.__version__, settings
    files = [path.read_bytes() for path in (*sorted(_KERNEL_FOLDER.glob("*.py")), Path(__file__))]
    return repr((facts, llvmlite.binding.get_host_cpu_name(), features)).encode() + b"".join(files)


def compile_source(source: str, wanted: Wanted) -> tuple[ModuleType, list[Any]]:
    """Run `source` as a module, and compile the `wanted` functions in it. Not for two threads at once."""
    if numba.config.DISABLE_JIT:
        raise ModelError("NUMBA_DISABLE_JIT is set, and a solver runs only as machine code. Unset it.")
    key = hashlib.sha256(_toolchain() + source.encode()).hexdigest()[:32]
    name, entry = f"nsemgen_{key}", entries.cache_folder() / key
    found = entries.read_entry(entry)
    with (
        contextlib.suppress(OSError),  # there is nowhere to write, or the disk is full
        entries.draft_of(entry, found or {entries.SOURCE: source.encode()}) as draft,
    ):
        built = _build(name, source, draft / entries.SOURCE, wanted)
        if entries.files_in(draft) != found:
            entries.publish(draft, entry)
            if next(_added) % _PRUNE_EVERY == 0:
                entries.prune(entry.parent)
        return built
    return _build(name, source, None, wanted)


@contextlib.contextmanager
def _caching_beside_source() -> Iterator[None]:
    """NUMBA_CACHE_DIR would take the machine code out of the entry, and away from its checksum."""
    elsewhere, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""
    try:
        yield
    finally:
        numba.config.CACHE_DIR = elsewhere


def _build(name: str, source: str, path: Path | None, wanted: Wanted) -> tuple[ModuleType, list[Any]]:
    module = sys.modules[name] = ModuleType(name)  # numba's cache finds a function's globals by this name
    # numba knows a function by its bytecode, which python -OO would change.
    exec(compile(source, str(path or f"<{name}>"), "exec", optimize=0), vars(module))
    with _caching_beside_source():
        compiled = [numba.cfunc(signature, cache=path is not None, **JIT_OPTIONS)(f) for f, signature in wanted(module)]
    return module, compiled
