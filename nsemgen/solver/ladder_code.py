"""The code for stiff steps, which is generated only when a path first needs it."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

from nsemgen.codegen import loading
from nsemgen.codegen.render import Generated
from nsemgen.forking import undisturbed
from nsemgen.kernels.abi.launch import Machine


class LadderCode:
    """Calling it gives the machine. It goes to a worker as the `recipe` of its solver, unopened until it is needed."""

    def __init__(self, write: Callable[[], Generated], recipe: Callable[[], Any]) -> None:
        self._write, self._recipe = write, recipe
        self._generated: Generated | None = None

    @property
    def generated(self) -> Generated:
        """Its source."""
        with undisturbed():  # several threads may need it at once
            self._generated = self._generated or self._write()
        return self._generated

    def __call__(self) -> Machine:
        """Compile it, or load it from the cache."""
        return loading.machine(self.generated.source, self.generated.backend)

    @cached_property
    def _sealed(self) -> bytes | None:
        try:
            return pickle.dumps(self._recipe)
        except (pickle.PicklingError, AttributeError):  # a subclass of the scheme that has no module
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        if self._generated is None and self._sealed is not None:
            return partial, (_from_recipe, self._sealed)
        return partial, (loading.machine, self.generated.source, self.generated.backend)


@lru_cache(maxsize=16)
def _from_recipe(sealed: bytes) -> Any:
    return pickle.loads(sealed)()._planner.ladder()
