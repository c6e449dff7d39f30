"""Compile source with numba, and keep the result in the user's cache folder.

An entry is a folder that holds the source, numba's machine code, and a checksum of both. It is built
aside and renamed into place, so no process ever sees half of one. Machine code is loaded only once its
checksum is found right, since damaged code could crash the process.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import llvmlite.binding
import numba
import numpy as np
import platformdirs

from nsemgen import kernels
from nsemgen.kernels.primitives import JIT_OPTIONS

Wanted = Callable[[ModuleType], list[tuple[Callable[..., None], Any]]]  # functions to compile, with signatures

_KERNEL_FOLDER = Path(kernels.__file__).parent
_SOURCE, _CHECKSUM = "solver.py", "checksum"


def cache_folder() -> Path:
    """Where compiled solvers are kept. It is safe to delete."""
    return Path(os.environ.get("NSEMGEN_CACHE_DIR") or platformdirs.user_cache_dir("nsemgen")).expanduser().absolute()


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
    key = hashlib.sha256(_toolchain() + source.encode()).hexdigest()[:32]
    name, entry = f"nsemgen_{key}", cache_folder() / key
    if _is_intact(entry):
        with contextlib.suppress(OSError, RuntimeError):  # another process cleared it, or numba finds it read-only
            return _build(name, source, entry / _SOURCE, wanted)
    else:
        with contextlib.suppress(OSError):
            entry.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix="draft-", dir=entry.parent, ignore_cleanup_errors=True) as scratch:
                draft = Path(scratch, key)
                draft.mkdir()
                (draft / _SOURCE).write_text(source, encoding="utf-8")
                built = _build(name, source, draft / _SOURCE, wanted)
                _publish(draft, entry)
                return built
    return _build(name, source, None, wanted)


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in (folder / _SOURCE, *sorted(folder.glob("__pycache__/*.nb[ic]"))):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest().encode()


def _is_intact(entry: Path) -> bool:
    try:
        return (entry / _CHECKSUM).read_bytes() == _checksum(entry)
    except OSError:
        return False


def _publish(draft: Path, entry: Path) -> None:
    with contextlib.suppress(OSError):  # another process was first, or the disk is full
        (draft / _CHECKSUM).write_bytes(_checksum(draft))
        if entry.exists() and not _is_intact(entry):
            entry.rename(draft.with_name("damaged"))
        draft.rename(entry)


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
    exec(compile(source, str(path or f"<{name}>"), "exec"), vars(module))
    with _caching_beside_source():
        compiled = [numba.cfunc(signature, cache=path is not None, **JIT_OPTIONS)(f) for f, signature in wanted(module)]
    return module, compiled
