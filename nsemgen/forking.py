"""Keep a fork from catching another thread in the middle of a lock, which the child could then never take."""

import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

COMPILING = threading.RLock()  # held while the package imports, generates or loads code

_held: list[Any] = []


@contextmanager
def undisturbed() -> Iterator[None]:
    """With no fork meanwhile, and no collecting: imports and large models make many objects and few cycles."""
    with COMPILING:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


def _before() -> None:
    """Wait for whatever is being compiled, by us or by numba."""
    COMPILING.acquire()
    _held.append(COMPILING)
    if lock := getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None):
        lock.acquire()
        _held.append(lock)


def _after() -> None:
    while _held:
        _held.pop().release()


def _in_child() -> None:
    """Before Python 3.12 each cached property has a lock too, which an analysis in another thread may have held."""
    _after()
    modules = [module for name, module in sys.modules.items() if name.startswith("nsemgen.") and module]
    for kind in (value for module in modules for value in vars(module).values() if isinstance(value, type)):
        for member in vars(kind).values():
            if isinstance(member, cached_property) and hasattr(member, "lock"):
                member.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_in_child)
