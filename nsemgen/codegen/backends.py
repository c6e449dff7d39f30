"""Choose what compiles a model's code: numba, or the translator, which is quicker about it. The bits are the same."""

from __future__ import annotations

import os
from typing import Any

from nsemgen.errors import ModelError, suggestion
from nsemgen.ir.passes.schedule import Schedule

BACKENDS = ("auto", "numba", "llvm")
_MOST_FOR_NUMBA = 450  # statements; numba takes about 4 ms for each


def read_backend(backend: Any) -> str:
    """The user's choice. NSEMGEN_BACKEND stands in for "auto"."""
    place = "backend"
    if isinstance(backend, str) and backend == "auto":
        backend, place = os.environ.get("NSEMGEN_BACKEND") or backend, "NSEMGEN_BACKEND"
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ModelError(f"{place} cannot be {backend!r:.80}. {suggestion(str(backend), BACKENDS)}")
    return backend


def chosen_backend(backend: str, schedule: Schedule) -> str:
    """Left to itself it takes numba, unless that would need over about two seconds."""
    if backend != "auto":
        return backend
    loops = [loop for section in schedule.sections.values() for stage in section for loop in stage]
    statements = sum(2 + len(loop.loads) + len(loop.assignments) + len(loop.stores) for loop in loops)
    statements += 20 * len(schedule.rates)
    return "numba" if statements <= _MOST_FOR_NUMBA else "llvm"
