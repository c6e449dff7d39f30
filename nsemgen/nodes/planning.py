"""Check a request against a family, and lay out its run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.accuracy.policy import DEFAULT_STEPS
from nsemgen.analysis.families import NodeCertificate
from nsemgen.ensemble.grid import Grid, count_steps, grid_through, grid_times, make_grid, read_span, time_slack
from nsemgen.errors import ModelError
from nsemgen.ir.tolerances import FINER, SPARED
from nsemgen.model.indexed.on_arrays import OnArrays
from nsemgen.model.indexed.sde import IndexedSDE
from nsemgen.nodes.programs import LIMITS, NodePrograms
from nsemgen.results.solution import Solution
from nsemgen.schemes import DEFAULT_SCHEME
from nsemgen.solver.checks import check_tables
from nsemgen.solver.delays import common_step
from nsemgen.solver.parameters import Guard, RunValues
from nsemgen.solver.planning import AUTO
from nsemgen.solver.request import Request
from nsemgen.symbolic.indexing import entry_of
from nsemgen.symbolic.numeric import evaluate
from nsemgen.symbolic.switches import next_switch, next_switches

_MOST_STEPS, _MOST_SWITCHES = 10**8, 10**5
_FEWEST_STEPS = 16  # under h="auto": two coarser runs could agree by chance


@dataclass(frozen=True)
class Schedule:
    """`grid` is as the user sees it. Steps also land on each of the `switches`."""

    grid: Grid
    is_free: bool
    base: np.ndarray
    switches: np.ndarray

    @property
    def h(self) -> float:
        """The longest step of `base`."""
        return float(np.diff(self.base).max())

    def times(self, parts: int) -> np.ndarray:
        """Those of the steps, with the longest cut in so many, and the others to no more than its length."""
        counts = np.ceil(np.diff(self.base) * (parts / self.h * (1 - 1e-9))).astype(np.int64)
        if counts.sum() > _MOST_STEPS:
            raise ModelError(
                f"This run would take {counts.sum():.1e} steps, and a large family may take {_MOST_STEPS:.0e}."
            )
        ends = np.append(0, counts.cumsum())
        if self.grid.knots is None:  # a short last step keeps the others' length, which a ring of the past needs
            times = np.append(self.base[0] + self.h / parts * np.arange(ends[-1]), self.base[-1])
        else:
            times = np.interp(np.arange(ends[-1] + 1), ends, self.base)
        nearest = times[np.clip(np.searchsorted(times, self.switches) + np.array([[-1], [0]]), 0, len(times) - 1)]
        is_new = np.abs(nearest - self.switches).min(axis=0) > 1e-9 * self.h / parts
        return np.union1d(times, self.switches[is_new]) if is_new.any() else times


def schedule_of(request: Request, programs: NodePrograms, values: Mapping[str, Any], delays: np.ndarray) -> Schedule:
    """`delays` rise from 0."""
    h, name, (t0, t1) = request.h, programs.scheme.name, read_span(request.t_span)
    if isinstance(h, str) and h != AUTO:
        raise ModelError(f'The step h must be a number or "{AUTO}", not {h!r}.')
    if (is_free := h is None or isinstance(h, str)) and not programs.splits:
        raise ModelError(f'The scheme "{name}" needs a step: pass h. Only "{DEFAULT_SCHEME}" can do without.')
    if h == AUTO and request.save_at is not None and request.verify is not False and len(delays) == 1:
        grid = grid_through(request.t_span, request.save_at)
        grid = grid.refined(math.ceil(grid.h * _FEWEST_STEPS / (t1 - t0) * (1 - 1e-9)))
        base = np.interp(np.arange(grid.steps + 1), grid.knot_steps, grid.knots)  # type: ignore[arg-type]
    else:
        grid = make_grid(request.t_span, (t1 - t0) / DEFAULT_STEPS if is_free else h, request.save_at)
        if grid.steps > _MOST_STEPS:
            raise ModelError(
                f"This run would take {grid.steps:.1e} steps, and a large family may take {_MOST_STEPS:.0e}."
            )
        step = _step_for_delays(grid.h, delays[1:], is_free, programs)
        base = grid_times(t0, t1, step, count_steps(t0, t1, step)[0])
    system = programs.system
    point = {p: values[p.name] for p in system.parameters}
    check_tables([r for r in system.readings if r.free_symbols <= {system.time, *point}], system.time, point, grid)
    return Schedule(grid, is_free, base, _switches(programs, point, grid) if len(delays) == 1 else np.zeros(0))


def _step_for_delays(h: float, delays: np.ndarray, is_free: bool, programs: NodePrograms) -> float:
    if not len(delays):
        return h
    if h > delays[0] * (1 + 1e-9) and not programs.splits:
        raise ModelError(f"The step h = {h:g} is longer than the delay of {delays[0]:g}. Use a shorter h.")
    longest = min(h, delays[0])
    if is_free and (step := common_step(delays[:100].tolist(), longest / 8)):
        return float(step / math.ceil(step / longest * (1 - 1e-9)))
    return h / math.ceil(h / longest * (1 - 1e-9))


def _switches(programs: NodePrograms, point: Mapping[sp.Symbol, Any], grid: Grid) -> np.ndarray:
    """Those that the time alone decides, alike for all nodes and paths. Only the default lands on them."""
    system, time = programs.system, grid.t0
    found: list[Any] = []
    shared = {system.time, *(p for p, value in point.items() if not np.ndim(value))}
    waits = [w for w in next_switches(system.formulas, system.time, system.states) if w.free_symbols <= shared]
    slack = time_slack(grid.t0, grid.t1, grid.h)
    while (
        waits
        and programs.splits
        and (time := float(next_switch(system.time, waits, point, np.array([time + slack]), 0.0)[0])) < grid.t1 - slack
    ):
        if len(found) == _MOST_SWITCHES:
            raise ModelError(f"The model switches over {_MOST_SWITCHES:,} times in this run.")
        found.append(time)
    return np.array(found)


def tables_of(
    programs: NodePrograms, certificate: NodeCertificate, values: Mapping[str, Any], limits: bool = True
) -> list[np.ndarray]:
    """The parameters and the settings of each program, for each path or for all."""
    known = {p: np.float64(certificate.params[p.name]) for p in certificate._system.parameters}
    run, found = RunValues(Guard(certificate, programs.scheme), known), []
    paths = max((np.size(values[name]) for each in programs.each for name in each.outputs.parameters), default=1)
    for each in programs.each:
        settings = {FINER: 1.0, SPARED: 1.0, LIMITS: float(limits)} | each.scheme.settings(run)
        columns = [
            *(values[name] for name in each.outputs.parameters),
            *(settings[name] for name in each.generated.settings),
        ]
        found.append(np.array([np.broadcast_to(column, paths) for column in columns]).reshape(-1, paths).T.copy())
    return found


def box_of(programs: NodePrograms, values: Mapping[str, Any]) -> np.ndarray:
    """(states, 2). A number past an edge must lie in it, as the certificate takes every neighbour to."""
    system, node = programs.system, programs.node
    point = {p: values[p.name] for p in system.parameters}
    box = np.array([[evaluate(bound, point) for bound in pair] for pair in system.float_bounds], dtype=float)
    for symbol, (state, offsets) in node.shifts.items():
        for edge in (node.template.edge(index) for index, offset in zip(node.indices, offsets, strict=True) if offset):
            if isinstance(edge, float) and not box[state, 0] <= edge <= box[state, 1]:
                raise ModelError(f"Past an edge, {symbol.name} is {edge:g}, which is outside its box.")
    return box


def check_inside(sde: IndexedSDE, states: np.ndarray, box: np.ndarray, what: str) -> None:
    """`states` is (paths, families, nodes)."""
    if (outside := ~((states >= box[:, :1]) & (states <= box[:, 1:]))).any():
        path, k, node = np.unravel_index(outside.argmax(), outside.shape)
        family, indices = list(sde._template.states.items())[k]
        name = sde._translator.writer().name(family, [*map(int, np.unravel_index(node, sde._template.shape(indices)))])
        raise ModelError(
            f"{what} is outside the box: {name} = {states[path, k, node]:.15g} is not in "
            f"[{box[k, 0]:g}, {box[k, 1]:g}]."
        )


def history_of(sde: IndexedSDE, given: Any, place: str = "history") -> dict[str, sp.Basic]:
    """A formula for each family that has one."""
    names, found = sde._translator, {}
    given = given if isinstance(given, Mapping | None) else dict.fromkeys(sde._template.states, given)
    for key, value in {
        **sde._template.keywords["history"],
        **names.keyed(given, sde._template.states, place, "state"),
    }.items():
        value = (
            value(sp.Symbol(names.time)) if isinstance(value, sp.Lambda) else names.read(value, f"The history of {key}")
        )
        if entry_of(key).places or np.ndim(value):
            raise ModelError(f"The history of {key} must be a number, or one formula for the whole family.")
        found[key] = sp.sympify(value, strict=True)
        sde._template.check_bound(found[key], sde._template.states[key], f"The history of {key}")
    return found


def check_history(
    sde: IndexedSDE,
    history: Mapping[str, sp.Basic],
    arrays: OnArrays,
    values: Mapping[str, Any],
    span: tuple[float, float],
    box: np.ndarray,
) -> None:
    """At some times of the span before the start."""
    for k, (name, indices) in enumerate(sde._template.states.items()):
        for time in np.linspace(*span, 33) if name in history else ():
            found = arrays(history[name], indices, {**values, sde._translator.time: np.float64(time)})
            states = np.clip(np.zeros((len(found), len(box), found[0].size)), box[:, :1], box[:, 1:])
            states[:, k] = found.reshape(len(found), -1)
            check_inside(sde, states, box, f"The history at t = {time:g}")


def resumed_states(sde: IndexedSDE, earlier: Solution, t0: float) -> np.ndarray:
    """As (paths, states)."""
    slack = time_slack(*earlier.t_span, earlier.h)
    if abs(earlier.t[-1] - t0) > slack or abs(earlier.t_span[1] - t0) > slack:
        raise ModelError(
            f"This solution was last saved at t = {earlier.t[-1]:.15g}, and must both end and go on there."
        )
    return sde._translator.start_arrays({name: earlier[name][:, -1] for name in sde._template.states}, {})
