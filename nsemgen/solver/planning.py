"""Check a request against a compiled model, and turn it into a batch that is ready to run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.accuracy.audit import Auditor
from nsemgen.accuracy.controller import Controller, Verdict
from nsemgen.accuracy.policy import DEFAULT_STEPS
from nsemgen.checks import as_count, read_starts
from nsemgen.codegen.programs import Programs
from nsemgen.ensemble.arguments import count_paths, read_increments, read_seed, whole_starts
from nsemgen.ensemble.batch import Batch, partition_for
from nsemgen.ensemble.executors import check_executor
from nsemgen.ensemble.grid import Grid, grid_through, make_grid, read_span, time_slack
from nsemgen.ensemble.history import History
from nsemgen.ensemble.memory import check_fits
from nsemgen.errors import ModelError, suggestion, warn
from nsemgen.ir.tolerances import FINER, SPARED
from nsemgen.kernels.abi.sections import MAIN
from nsemgen.kernels.random.streams import SEED_FROM_INCREMENTS
from nsemgen.model.declarations import check_range, check_value
from nsemgen.model.outputs import Outputs
from nsemgen.model.sde import default_values, own_start
from nsemgen.model.system import require_values
from nsemgen.results.columns import Columns
from nsemgen.results.reducers import KEEPS, Reducer
from nsemgen.results.solution import Solution
from nsemgen.schemes import DEFAULT_SCHEME
from nsemgen.schemes.base import as_switch
from nsemgen.solver import delays
from nsemgen.solver.checks import StartChecks, check_tables, read_params
from nsemgen.solver.explosions import Lookout
from nsemgen.solver.parameters import Guard, RunValues
from nsemgen.solver.request import Request
from nsemgen.solver.resuming import Start, carried_over, resume
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.display import text
from nsemgen.symbolic.indexing import entry_of
from nsemgen.symbolic.numeric import Values, evaluate

_MOST_THREADS = 4096
AUTO = "auto"  # as h


@dataclass(slots=True)
class Plan:
    """A run whose arguments have all been checked."""

    batch: Batch
    parameters: RunValues
    outputs: Outputs
    auditor: Auditor | None
    threads: int | None
    executor: Any
    progress: bool | None
    programs: Programs
    decide: Callable[[Batch, int | None, bool | None], Verdict] | None  # which of the controller's methods applies
    is_checked: bool
    lookout: Lookout
    grid: Grid  # as the user sees it; that of the batch may be finer, to suit the delays
    columns: Columns | None  # of its solution, unless they are the plain ones

    @property
    def size(self) -> tuple[int, int]:
        """How many times it saves, and how many values at each."""
        return self.batch.grid.saves, self.batch.outputs


class Planner:
    """Makes the plans of one compiled model."""

    def __init__(self, guard: Guard, outputs: Outputs, programs: Programs, only_jumps: bool, columns: Columns) -> None:
        self.columns = columns
        self.guard, self.outputs, self.programs = guard, outputs, programs
        self.names = [x.name for x in guard.system.states]
        self._starts, self._defaults = StartChecks(guard.system), default_values(guard.sde)
        self._auditor = Auditor(guard.system, list(outputs.parameters.values()))
        self.controller = Controller(guard.scheme, outputs, programs, only_jumps)
        self.default_settings = guard.settings_if_known(self._defaults)

    @cached_property
    def settings(self) -> list[str]:
        """The names of the rows that follow the parameters'."""
        return list(self.programs.any.settings)

    def values(
        self, overrides: Mapping[sp.Symbol, Any], carried: Mapping[str, Any] | None = None, are_valid: bool = False
    ) -> tuple[RunValues, np.ndarray]:
        """A run's checked parameter values, and their table for the kernel, with the scheme's settings.

        `carried` has the values of functionals of the path, for a run that goes on from another.
        """
        symbols, scheme = self.outputs.parameters, self.guard.scheme
        run = RunValues(self.guard, {**self._defaults, **overrides})
        if len(run.values) < len(symbols):
            require_values(list(symbols.values()), run.values, self.guard.system)
        if not are_valid:
            self.guard.recheck(run)
        for declared in self.outputs.declared:
            if (p := symbols.get(declared.name)) in overrides:
                check_value(declared, overrides[p])
        settings = scheme.settings(run) if overrides or self.default_settings is None else self.default_settings
        settings = {FINER: 1.0, SPARED: 1.0} | settings
        if self.outputs.tracked:
            settings = settings | {each.setting: math.nan for each in self.outputs.tracked} | dict(carried or {})
        if missing := [name for name in self.settings if name not in settings]:
            raise ModelError(f'The step of "{scheme.name}" uses the setting {missing[0]!r}, which settings() lacks.')
        columns = [*(run.values[p] for p in symbols.values()), *(settings[name] for name in self.settings)]
        table = (
            np.stack(np.broadcast_arrays(*columns), axis=1)
            if run.shape or carried
            else np.array([columns], dtype=float)
        )
        return run, np.ascontiguousarray(table, dtype=float)

    def grid(self, request: Request) -> Grid:
        """A scheme that can split its steps needs no h."""
        h, scheme = request.h, self.guard.scheme
        if isinstance(h, str) and h == AUTO:
            is_refined = self._is_checked(request) and request.dW is None and not self.controller.only_jumps
            if is_refined and scheme.finds_step() and request.save_at is not None:
                return grid_through(request.t_span, request.save_at)
            h = None
        elif isinstance(h, str):
            raise ModelError(f'The step h must be a number or "{AUTO}", not {h!r}.')
        if h is None and not scheme.finds_step():
            raise ModelError(
                f'The scheme "{scheme.name}" needs a step: pass h. Only "{DEFAULT_SCHEME}" can do without.'
            )
        if h is None:
            t0, t1 = read_span(request.t_span)
            h = (t1 - t0) / DEFAULT_STEPS
        grid = make_grid(request.t_span, h, request.save_at)
        if scheme.leaps and grid.off_grid:  # a leap has no values inside it
            knotted = grid_through(request.t_span, request.save_at)
            return knotted.refined(math.ceil(knotted.h / grid.h * (1 - 1e-9)))
        return grid

    def _is_checked(self, request: Request) -> bool:
        scheme = self.guard.scheme
        if request.verify is None:
            return scheme.verifies and scheme.adapts and request.dW is None
        return as_switch(request.verify, "verify")

    def in_scalars(self, request: Request) -> Request:
        """With an entry of its own for each scalar of a family."""
        if not (sde := self.guard.sde).indices:
            return request
        names, history = sde._translator, request.history
        if isinstance(history, Mapping):
            history = names.each({k: names.read(v, f"The history of {k}") for k, v in history.items()}, "history")
        return replace(request, x0=names.starts(request.x0), params=self.scalar_values(request.params), history=history)

    def scalar_values(self, params: Any) -> Any:
        """Those of parameters. An entry of a family that the model never reads is left out."""
        if not (sde := self.guard.sde).indices or not isinstance(values := sde._translator.values(params), Mapping):
            return params
        return {name: v for name, v in values.items() if name in self.outputs.parameters or not entry_of(name).places}

    def plan(self, request: Request) -> Plan:
        """Check every argument, before anything is compiled or run."""
        request = self.in_scalars(request)
        threads, reducers, controller = read_workers(request), read_keep(request.keep), self.controller
        is_checked, h = self._is_checked(request), request.h
        if request.dW is not None and self.guard.scheme.leaps:
            raise ModelError("Leaps take no dW, since the model has no Brownian motion. Pass a seed.")
        is_free = request.dW is None and (h is None or (isinstance(h, str) and h == AUTO))
        program = controller.first_program() if is_free and request.may_choose else MAIN
        given, layout = read_params(request.params, self.outputs.parameters), self.programs[program].layout
        start = self._start(request, given)
        grid, increments = start.grid, read_increments(request.dW, start.grid, self.guard.system.channels)
        earlier = request.x0 if isinstance(request.x0, Solution) else None
        overrides = read_params(start.params, self.outputs.parameters) | given
        paths = _count_paths(request, start.starts, increments, overrides)
        carried = None if earlier is None else carried_over(earlier, self.outputs.tracked, self.guard.system)
        run, values = self.values(overrides, carried)
        self._check_times(request, grid, run)
        columns, only = (self.columns, None) if request.only is None else self.columns.only(request.only)
        check_fits(paths, grid.saves, columns.size, sum(kind.cell_size for kind in reducers))
        if earlier is None or self.guard.scheme.confines:  # under another scheme, paths that have left go on too
            self._starts.check(start.starts, run.values, grid.t0, only_the_box=earlier is not None)
        lookout = Lookout(self.outputs, grid.t1, paths, layout.is_exact)
        if self.guard.system.jumps and not self.guard.scheme.leaps:
            lookout.foresee(start.starts, run.values, grid.t0)

        history = self.history(request, run.values, grid.t0)
        if history is not None:
            grid = self._grid_for_delays(history, grid, is_free, request.dW is not None)

        seed = start.seed if request.seed is None else request.seed
        repeats = seed is None and increments is not None and self.guard.scheme.repeats_increments
        batch = Batch(
            **self.programs.members_of_batch(program),
            grid=grid,
            partition=partition_for(layout, paths, grid.steps, grid.saves * any(not kind.update for kind in reducers)),
            seed=SEED_FROM_INCREMENTS if repeats else read_seed(seed),
            paths=paths,
            starts=start.starts,
            values=values,
            increments=increments,
            reducers=reducers,
            stop_times=start.stop_times,
            is_mixture=request.is_mixture,
            history=history,
            keeps_past=not reducers,
            only=only,
        )
        batch.check_past()
        decide = (
            (controller.choose if is_free else controller.judge)
            if is_checked
            else controller.guess
            if is_free
            else None
        )
        auditor = self._auditor if is_checked or request.verify is None else None
        return Plan(
            batch,
            run,
            self.outputs,
            auditor,
            threads,
            request.executor,
            request.progress,
            self.programs,
            decide,
            is_checked,
            lookout,
            start.grid,
            columns if only is not None or columns.axes else None,
        )

    def history(self, request: Request, values: Values, t0: float) -> History | None:
        """That of a model with delays, checked."""
        if not self.outputs.system.inputs:
            if request.history is not None and not self.guard.sde.drift.has(delayed):  # as one with a delay of 0 has
                raise ModelError("history gives the states before the start, but this model has no delay.")
            return None
        formulas = delays.history_formulas(self.guard.sde, self.outputs, request.history)
        history = delays.history_of(self.outputs, formulas, values, self.guard.scheme.reads_inputs_at)
        if isinstance(request.x0, Solution) and request.history is None:
            return delays.going_on(history, request.x0, self.names, t0)
        delays.check_history(history, self.guard.system, values, t0)
        return history

    def _grid_for_delays(self, history: History, grid: Grid, is_free: bool, has_increments: bool) -> Grid:
        scheme = self.guard.scheme
        if (
            grid.h > history.shortest * (1 + 1e-9)
            and grid.t1 - grid.t0 > history.shortest
            and (has_increments or not scheme.finds_step())
        ):
            raise ModelError(
                f"The step h = {grid.h:g} is longer than the delay of {history.shortest:g}. Use a shorter h"
                + f', or the scheme "{DEFAULT_SCHEME}", which takes it in parts' * (not has_increments)
                + "."
            )
        return (
            grid if has_increments or not scheme.finds_step() else delays.grid_for(history, grid, is_free, scheme.leaps)
        )

    def _start(self, request: Request, given: Values) -> Start:
        sde, grid, counts = self.guard.sde, self.grid(request), self.guard.system.counts
        if isinstance(request.x0, Solution):
            start = resume(request.x0, sde, self.names, grid, self.programs.any.layout.stops)
            start = start._replace(params={k: v for k, v in start.params.items() if k in self.outputs.parameters})
        else:
            x0 = own_start(sde, {**self._defaults, **given}) or None if request.x0 is None else request.x0
            if x0 is None and len(past := delays.history_formulas(sde, self.outputs, request.history)) == len(
                self.names
            ):
                point = {**self._defaults, **given, self.guard.system.time: np.float64(grid.t0)}
                require_values(self.guard.system.parameters_in(*past.values()), point, self.guard.system)
                x0 = {name: evaluate(formula, point) for name, formula in past.items()}
            start = Start(read_starts(x0, self.names, request.paths), None, {}, None, grid)
        return start._replace(starts=whole_starts(start.starts, counts)) if counts else start

    def _check_times(self, request: Request, grid: Grid, run: RunValues) -> None:
        """Hold t_span against all that speaks of the time."""
        system, is_fresh = self.guard.system, not isinstance(request.x0, Solution)
        for each in (each for each in self.outputs.tracked if each.time is not None):
            when, slack = evaluate(each.time, run.values), time_slack(grid.t0, grid.t1, grid.h)
            if (is_fresh and np.any(when < grid.t0 - slack)) or (request.must_reach_times and when > grid.t1 + slack):
                raise ModelError(f"The time of {text(each.whole)} is outside t_span.")
        check_tables(self.outputs.readings, system.time, run.values, grid)
        for declared in self.outputs.declared:
            if declared.name == system.time.name and declared.name not in self.outputs.parameters:
                check_range(declared, grid.t0, grid.t1, "Drop the declaration.")
        if grid.t0 < 0 and system.depends_on_time and system.faces:
            warn(f"The certificate speaks of t >= 0, and this run starts at t = {grid.t0:g}.")


def read_keep(keep: Any) -> tuple[type[Reducer], ...]:
    """The reducers that it asks for."""
    if not isinstance(keep, str) or keep not in KEEPS:
        raise ModelError(f"keep cannot be {keep!r}. {suggestion(str(keep), KEEPS)}")
    return KEEPS[keep]


def read_workers(request: Request) -> int | None:
    """Check the executor, and return the number of threads."""
    if request.executor is not None:
        check_executor(request.executor)
    return None if request.threads is None else as_count(request.threads, "threads", 1, _MOST_THREADS)


def _count_paths(
    request: Request, starts: np.ndarray, increments: np.ndarray | None, overrides: Mapping[sp.Symbol, Any]
) -> int:
    lengths = {"x0": len(starts)} if len(starts) > 1 or isinstance(request.x0, Solution) else {}
    lengths |= {} if increments is None else {"dW": len(increments)}
    lengths |= {f"the parameter {p.name!r}": len(value) for p, value in overrides.items() if value.ndim}
    return count_paths(request.paths, lengths)
