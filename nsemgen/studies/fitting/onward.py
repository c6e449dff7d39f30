"""Take paths on from some states with the model's own solver, through times at which the states are changed."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from nsemgen.compiler import generate
from nsemgen.results.past import Past
from nsemgen.results.solution import Solution
from nsemgen.results.stopped import Stopped
from nsemgen.schemes import DEFAULT_SCHEME
from nsemgen.solver.planning import Planner
from nsemgen.solver.request import Request
from nsemgen.solver.running import run
from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.numeric import Values


def planner_of(model: Model, **keywords: Any) -> Planner:
    """That of the model's solver, under the scheme of its particles."""
    with warnings.catch_warnings():  # a fit judges the model at its own values
        warnings.filterwarnings("ignore", "It is not known whether the model stays")
        return generate(model.sde, model.roles.scheme or DEFAULT_SCHEME, backend="llvm", **keywords)._planner


def as_solution(model: Model, times: np.ndarray, states: np.ndarray, values: Values, seed: int) -> Solution:
    """Paths that no solver has made. `states` is (times, n, paths)."""
    return Solution(
        sde=model.sde,
        scheme=model.roles.scheme or DEFAULT_SCHEME,
        options={},
        observe={},
        stop=None,
        params={p.name: value if np.ndim(value) else float(value) for p, value in values.items()},
        x0=np.ascontiguousarray(states[0].T),
        t_span=(float(times[0]), float(times[-1])),
        h=float(np.diff(times).max(initial=0)) or 1.0,
        seed=seed,
        paths=states.shape[2],
        t=times,
        exits=0,
        nonfinite=0,
        counters={},
        stopped=Stopped(0.0, math.nan, math.nan),
        _kept=states,
    )


class Onward:
    """`states` is (n, paths), and may be changed between runs. `warnings` has one for each kind of trouble."""

    def __init__(
        self, model: Model, time: float, states: np.ndarray, seed: int, threads: int, past: Past | None = None
    ) -> None:
        self._planner, self._threads = model.derived(planner_of), threads
        self.states, self.runs, self.warnings = states.copy(), list[Solution](), dict[str, str]()
        self._last = replace(as_solution(model, np.array([time]), states[None], {}, seed), _past=past)

    def through(self, times: np.ndarray, values: Values, **keywords: Any) -> np.ndarray:
        """The states at these times, as (times, n, paths). The keywords are those of `solve`."""
        last, n = self._last, len(self.states)
        if times[-1] <= last.t[-1]:
            return np.tile(self.states, (len(times), 1, 1))
        request = Request(
            x0=replace(last, t=last.t[-1:], observe={}, _layout=None, _kept=self.states[None]),
            t_span=(last.t[-1], times[-1]),
            save_at=times,
            params={name: values[p] for name, p in self._planner.outputs.parameters.items() if p in values},
            threads=self._threads,
            is_mixture=True,
            **keywords,
        )
        self._last, found = run(self._planner.plan(request))
        self.runs.append(self._last)
        self.warnings, states = found | self.warnings, self._last.x.transpose(1, 2, 0)[:, :n]
        self.states = states[-1].copy()
        return states
