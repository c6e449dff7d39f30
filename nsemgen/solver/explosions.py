"""Foresee from the rate equations that a run of single jumps will take minutes, or will never end."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from nsemgen.errors import LEAPS, OTHER_VIEWS, ModelError, warn
from nsemgen.model.outputs import Outputs
from nsemgen.symbolic.numeric import Values, evaluate

_ENDLESS_JUMPS = 1e13  # of one path: over a day's work
_GROWTH = 1e3  # of the rate. A run that is merely fast from its start is only slow
_QUIET_SECONDS, _MOST_EVALUATIONS = 3, 20_000  # between two looks; of the formulas in one look
# Gillespie's method takes at least eight paths at once. Beside a drift or noise, a jump costs far more.
_JUMPS_A_MINUTE, _FEWEST_LANES, _SEARCH_COST = 1e10, 8, 30
_SLOW_MINUTES = 2
_WORTH_A_LOOK = 1e8  # molecules or jumps at the start, in all paths. A smaller run may take less than a look does


class _Course(NamedTuple):
    """Where the rate equations end, or pass all bounds."""

    time: float
    states: np.ndarray
    jumps: float
    explodes: bool


class Lookout:
    """It looks ahead from the start of a run, and from any path that is making very many jumps."""

    def __init__(self, outputs: Outputs, end: float, paths: int, is_exact: bool) -> None:
        self._outputs, self._system, self._end, self._paths = outputs, outputs.model, end, paths
        self._weight = max(paths, _FEWEST_LANES) * (1 if is_exact else _SEARCH_COST)
        self._due, self._has_warned = 0.0, False

    @property
    def _has_guide(self) -> bool:
        """Whether there are rate equations. They know nothing of events, which may end any growth."""
        return not (self._system.marks or self._outputs.tracked or self._system.inputs)

    def foresee(self, starts: np.ndarray, values: Values, t0: float) -> None:
        """Warn if the run will be slow."""
        system = self._system
        point: Values = {**values, **dict(zip(system.states, starts.T, strict=True)), system.time: np.float64(t0)}
        point = system.at_rest(point)
        jumps = sum(np.mean(np.fmax(evaluate(jump.trigger, point), 0)) for jump in system.jumps) * (self._end - t0)
        start = starts.mean(axis=0)
        size = max(jumps, sum(abs(start[i]) * (per_unit or 1) for i, (_, per_unit) in system.counts.items()))
        if self._has_guide and not system.events and size * self._weight > _WORTH_A_LOOK:
            course = self._course(t0, start, {p: np.mean(value) for p, value in values.items()})
            jumps = 0 if course.explodes else course.jumps  # chance may yet save every path
        self._warn_if_slow(jumps)

    def __call__(self, sighting: np.ndarray) -> None:
        """`sighting` has the time, the states and the parameters. Raise a `ModelError` if the path will not end."""
        system, n = self._system, len(self._system.states)
        if not self._has_guide or time.monotonic() < self._due or not sighting[0] < self._end:
            return
        values = dict(zip(self._outputs.parameters.values(), sighting[1 + n :], strict=False))
        if (course := self._course(sighting[0], sighting[1 : 1 + n], values)).explodes and not system.events:
            raise ModelError(
                f"{system.states[int(course.states.argmax())].name} grows without bound, so the run would never end: "
                f"by t = {course.time:.3g} one path makes over {_ENDLESS_JUMPS:.0e} jumps. Shorten t_span, or use a "
                f"stop condition. {OTHER_VIEWS}"
            )
        self._warn_if_slow(0 if course.explodes else course.jumps)
        self._due = time.monotonic() + _QUIET_SECONDS

    def _warn_if_slow(self, jumps: float) -> None:
        if (minutes := jumps * self._weight / _JUMPS_A_MINUTE) > _SLOW_MINUTES and not self._has_warned:
            self._has_warned, span = True, "minutes" if minutes < 120 else "hours"
            advice = f"{LEAPS} " * (bool(self._system.counts) and not any(self._system.noise))
            warn(f"This run makes about {jumps * self._paths:.2g} jumps, and takes {span}. {advice}{OTHER_VIEWS}")

    def _course(self, t: float, start: np.ndarray, values: Values) -> _Course:
        from scipy.integrate import LSODA

        system, stop = self._system, self._outputs.stop

        def point(t: float, y: np.ndarray) -> dict:
            return {**values, **dict(zip(system.states, y, strict=False)), system.time: np.float64(t)}

        def rates(t: float, y: np.ndarray) -> np.ndarray:
            at = point(t, y)
            speeds = np.array([*(0.0 if f == 0 else evaluate(f, at) for f in system.drift), 0.0])
            for jump in system.jumps:
                speeds[-1] += (rate := np.fmax(evaluate(jump.trigger, at), 0))
                for i, change in jump.changes.items():
                    speeds[i] += rate * evaluate(change, at)
            return speeds

        solver = LSODA(rates, t, np.append(start, 0), self._end, rtol=1e-4, atol=1e-3)
        first = rates(t, solver.y)[-1]
        while solver.status == "running" and solver.nfev * len(system.jumps) < _MOST_EVALUATIONS:
            solver.step()
            if stop is not None and evaluate(stop, point(solver.t, solver.y)):
                break
            if solver.y[-1] > _ENDLESS_JUMPS:
                return _Course(solver.t, solver.y[:-1], solver.y[-1], rates(solver.t, solver.y)[-1] > _GROWTH * first)
        return _Course(solver.t, solver.y[:-1], solver.y[-1], False)
