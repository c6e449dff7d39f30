"""Turn generated source into a `Machine`, once in each process."""

from __future__ import annotations

import importlib
from functools import cache, lru_cache
from typing import Any

from nsemgen.codegen.cache import compile_source
from nsemgen.forking import undisturbed
from nsemgen.kernels.abi.job import STAGE_SIGNATURE
from nsemgen.kernels.abi.launch import Machine
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.snapshot import source_of


def compiled(kernel: Kernel) -> Any:
    """One of the kernels that all models share, compiled when it is first needed."""
    with undisturbed():
        return _compiled(kernel)


def machine(source: str, backend: str) -> Machine:
    """A model's source, compiled by "numba" or by the translator, "llvm"."""
    with undisturbed():
        return _machine(source, backend)


@cache
def _compiled(kernel: Kernel) -> Any:
    if kernel.in_python:
        return getattr(importlib.import_module(kernel.module), kernel.function)
    # The cache knows an entry by its source, so that must say which function is meant.
    source = f"{source_of(kernel.module)}# {kernel.function}\n"
    return compile_source(source, lambda module: [kernel.found_in(vars(module))])[1][0]


@lru_cache(maxsize=256)
def _machine(source: str, backend: str) -> Machine:
    module, stages = compile_source(
        source, lambda m: [(f, STAGE_SIGNATURE) for section in m.STAGES for f in section], lightly=True, backend=backend
    )
    rest = iter(stages)
    return Machine(module.LAYOUT, [[next(rest) for _ in section] for section in module.STAGES], compiled)
