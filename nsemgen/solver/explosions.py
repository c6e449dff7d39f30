"""Foresee that a path of exact jumps will never end, because its counts grow without bound."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
import sympy as sp

from nsemgen.errors import OTHER_VIEWS, ModelError
from nsemgen.model.system import System
from nsemgen.symbolic.numeric import evaluate

_ENDLESS_JUMPS = 1e13  # of one path: over a day's work
_GROWTH = 1e3  # of the rate. A run that is merely fast from its start has a warning of its own
_QUIET_SECONDS, _MOST_EVALUATIONS = 3, 20_000  # between two looks; of the formulas in one look


class Lookout:
    """It is shown a path that is making very many jumps. From there the rate equations are a good guide."""

    def __init__(self, system: System, parameters: Sequence[sp.Symbol], stop: sp.Basic | None, end: float) -> None:
        self._system, self._parameters, self._stop, self._end = system, parameters, stop, end
        self._due = time.monotonic()

    def __call__(self, sighting: np.ndarray) -> None:
        """`sighting` has the time, the states and the parameters. Raise a `ModelError` if the path will not end."""
        system, n = self._system, len(self._system.states)
        if system.events or system.marks or time.monotonic() < self._due:
            return
        values = dict(zip(self._parameters, sighting[1 + n :], strict=False))
        if (found := self._explosion(sighting[0], sighting[1 : 1 + n], values)) is not None:
            raise ModelError(
                f"{system.states[int(found[1].argmax())].name} grows without bound, so the run would never end: by "
                f"t = {found[0]:.3g} one path makes over {_ENDLESS_JUMPS:.0e} jumps. Shorten t_span, or use a stop "
                f"condition. {OTHER_VIEWS}"
            )
        self._due = time.monotonic() + _QUIET_SECONDS

    def _explosion(self, t: float, start: np.ndarray, values: dict) -> tuple[float, np.ndarray] | None:
        """When the jumps pass all bounds, and the states then."""
        from scipy.integrate import LSODA

        system = self._system

        def point(t: float, y: np.ndarray) -> dict:
            return {**values, **dict(zip(system.states, y, strict=False)), system.time: np.float64(t)}

        def rates(t: float, y: np.ndarray) -> np.ndarray:
            at, speeds = point(t, y), np.zeros(len(y))
            for jump in system.jumps:
                speeds[-1] += (rate := np.fmax(evaluate(jump.trigger, at), 0))
                for i, change in jump.changes.items():
                    speeds[i] += rate * evaluate(change, at)
            return speeds

        if not t < self._end:
            return None
        solver = LSODA(rates, t, np.append(start, 0), self._end, rtol=1e-4, atol=1e-3)
        first = rates(t, solver.y)[-1]
        while solver.status == "running" and solver.nfev * len(system.jumps) < _MOST_EVALUATIONS:
            solver.step()
            if self._stop is not None and evaluate(self._stop, point(solver.t, solver.y)):
                break
            if solver.y[-1] > _ENDLESS_JUMPS:
                return (solver.t, solver.y[:-1]) if rates(solver.t, solver.y)[-1] > _GROWTH * first else None
        return None
