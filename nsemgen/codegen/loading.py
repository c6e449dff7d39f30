"""Turn generated source into a `Machine`, once in each process."""

from __future__ import annotations

import threading
from functools import cache, lru_cache
from typing import Any

from nsemgen.codegen.cache import KERNEL_FOLDER, compile_source
from nsemgen.kernels.job import STAGE_SIGNATURE
from nsemgen.kernels.launch import KERNEL_MODULES, Machine

_LOCK = threading.RLock()


def kernel(name: str) -> Any:
    """One of the kernels that all models share, compiled when it is first needed."""
    with _LOCK:
        return _kernel(name)


def machine(source: str) -> Machine:
    """The compiled form of a model's source."""
    with _LOCK:
        return _machine(source)


@cache
def _kernel(name: str) -> Any:
    source = (KERNEL_FOLDER / f"{KERNEL_MODULES[name]}.py").read_text(encoding="utf-8")
    _, (compiled,) = compile_source(
        source, lambda module: [(vars(module)[name], vars(module)[f"{name.upper()}_SIGNATURE"])]
    )
    return compiled


@lru_cache(maxsize=256)
def _machine(source: str) -> Machine:
    module, stages = compile_source(source, lambda m: [(f, STAGE_SIGNATURE) for section in m.SECTIONS for f in section])
    return Machine(module.LAYOUT, [len(section) for section in module.SECTIONS], stages, kernel)
