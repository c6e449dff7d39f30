"""The programs of one solver. Each is generated when it is first needed."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

from nsemgen.codegen import loading
from nsemgen.codegen.render import Generated
from nsemgen.forking import undisturbed
from nsemgen.kernels.abi.launch import Machine
from nsemgen.kernels.abi.sections import FIXED, MAIN, STIFF_STEP


class Programs:
    """`write` generates one by its name. All have the same outputs and settings, and draw the same normals.

    `recipe` makes the solver anew in another process.
    """

    def __init__(self, write: Callable[[str], Generated], recipe: Callable[[], Any]) -> None:
        self._write, self._recipe = write, recipe
        self._generated: dict[str, Generated] = {}

    def __getitem__(self, name: str) -> Generated:
        if name not in self._generated:
            with undisturbed():  # several threads may need it at once
                self._generated[name] = self._generated.get(name) or self._write(name)
        return self._generated[name]

    @property
    def any(self) -> Generated:
        """One that has been generated already, if there is one."""
        return self[next(iter(self._generated), MAIN)]

    def machine(self, name: str) -> Callable[[], Machine]:
        """What compiles a program, or loads it from the cache. It can be sent to a worker."""
        return _LazyMachine(self, name)

    def fallback_of(self, name: str) -> str | None:
        """The program that takes the steps which this one cannot."""
        rows = self[name].layout.rows
        return FIXED if rows.unfit.size else STIFF_STEP if rows.stiffness.size else None

    def members_of_batch(self, name: str) -> dict[str, Any]:
        """Those that say which program a `Batch` runs."""
        fallback = self.fallback_of(name)
        return {
            "machine": self.machine(name),
            "layout": self[name].layout,
            "fallback": fallback and self.machine(fallback),
        }

    @cached_property
    def _sealed(self) -> bytes | None:
        try:
            return pickle.dumps(self._recipe)
        except (pickle.PicklingError, AttributeError):  # a subclass of the scheme that has no module
            return None


class _LazyMachine:
    """It goes to a worker as source, or else as the recipe of its solver, unopened until it is needed."""

    def __init__(self, programs: Programs, name: str) -> None:
        self._programs, self._name = programs, name

    def __call__(self) -> Machine:
        generated = self._programs[self._name]
        return loading.machine(generated.source, generated.backend)

    def __reduce__(self) -> tuple[Any, ...]:
        programs = self._programs
        if self._name not in programs._generated and programs._sealed is not None:
            return partial, (_from_recipe, programs._sealed, self._name)
        return partial, (loading.machine, programs[self._name].source, programs[self._name].backend)


@lru_cache(maxsize=16)
def _from_recipe(sealed: bytes, name: str) -> Any:
    return pickle.loads(sealed)()._planner.programs.machine(name)()
