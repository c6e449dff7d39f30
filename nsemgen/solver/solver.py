"""The `Solver` class."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.analysis.certificate import Certificate
from nsemgen.analysis.denominators import step_symbol
from nsemgen.codegen.render import Generated
from nsemgen.ensemble.batch import Batch, split_for
from nsemgen.ensemble.grid import make_grid
from nsemgen.ensemble.memory import check_fits
from nsemgen.ensemble.progress import progress_bar
from nsemgen.ensemble.running import check_executor, run_locally, run_remotely
from nsemgen.errors import ModelError, suggestion, warn
from nsemgen.export import write_module
from nsemgen.extras import require
from nsemgen.files import PathLike
from nsemgen.model.expressions import as_count, as_numbers, by_name
from nsemgen.model.sde import default_values, system_of
from nsemgen.model.system import require_values
from nsemgen.results.record import STATISTICS, Stopped
from nsemgen.results.solution import Solution
from nsemgen.solver import arguments, sweep
from nsemgen.solver.diagnostics import diagnose
from nsemgen.solver.outputs import Extras
from nsemgen.solver.parameters import Guard, RunValues
from nsemgen.symbolic.display import printable, text

_KEEPS = ("paths", "stats")
_MOST_THREADS = 4096


class PerState(tuple[sp.Expr, ...]):
    """One expression for each state, in order. A state or its name also serves as an index."""

    names: list[str]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str | sp.Symbol):
            (name,) = by_name({key: None}, self.names, "The index", "state")
            key = self.names.index(name)
        return super().__getitem__(key)


@dataclass(frozen=True)
class _Plan:
    """A run whose arguments have all been checked."""

    batch: Batch
    run: RunValues


class Solver:
    """A compiled model; `nsemgen.compile` makes one. Several threads may call it at once.

    Attributes:
        sde: The model.
        scheme: The scheme's name.
        certificate: The analysis, at the model's own parameter values.
        source: The generated Python.
    """

    def __init__(self, guard: Guard, extras: Extras, generated: Generated, recipe: Callable[[], Solver]) -> None:
        self.certificate: Certificate = guard.certificate
        self.sde, self.scheme, self.source = guard.sde, guard.scheme.name, generated.source
        self._guard, self._extras, self._generated = guard, extras, generated
        self._recipe = recipe
        self._system = system_of(self.sde)
        self._starts = arguments.Starts(self._system)
        self._defaults = default_values(self.sde)
        self._default_settings = guard.settings_if_known(self._defaults)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe, ()

    @cached_property
    def denominator(self) -> PerState:
        """The φ that weighs the drift of each state, as sympy expressions in the step `h`."""
        formulas = self._guard.scheme.denominators(self.certificate, step_symbol(self._system))
        result = PerState(map(self._system.for_user, formulas))
        result.names = self._starts.names
        return result

    def __str__(self) -> str:
        scheme = self._guard.scheme
        lines = [f'Solver "{scheme.name}" for', *(f"  {line}" for line in str(self.sde).splitlines())]
        lines += [
            f"step: {scheme.formula}",
            f"guarantee: {scheme.guarantee}",
            f"verdict: {self.certificate.verdict}",
        ]
        lines += [
            printable(f"phi for {x}: {text(phi)}") for x, phi in zip(self.sde.state, self.denominator, strict=True)
        ]
        lines += [f"{name} = {float(value):g}" for name, value in (self._default_settings or {}).items()]
        return "\n".join(lines)

    __repr__ = __str__

    def solve(
        self,
        x0: Any,
        t_span: tuple[float, float],
        *,
        h: float,
        paths: int = 1,
        seed: int | None = None,
        params: Mapping[Any, Any] | None = None,
        save_at: Any = None,
        keep: str = "paths",
        dW: Any = None,
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Solution:
        """Simulate paths. Path number p depends only on the model, the seed, p and the grid.

        Args:
            x0: A number, a sequence, a dict, or an array (paths, n).
            t_span: The start and the end.
            h: The step. The last is shortened to land on the end.
            paths: How many paths. An array in `x0`, `params` or `dW` also sets it.
            seed: From 0 to 2^64 − 1; drawn afresh if None.
            params: Overrides, with no recompiling. An array gives one value for each path.
            save_at: Rising times, on the grid or off it; by default every step.
            keep: "paths", or "stats" for moments in memory that does not grow with `paths`.
            dW: Your own uncorrelated increments, (paths, steps, d).
            threads: By default all cores, or with an executor one for each task.
            executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`.
            progress: Whether to show a bar; by default, for long runs on a terminal or in a notebook.
        """
        plan = self._plan(x0, t_span, h, paths, seed, params, save_at, keep, dW)
        solution, warnings = self._run(plan, threads, executor, progress)
        for message in warnings.values():
            warn(message)
        return solution

    def sweep(
        self,
        values: Mapping[Any, Any],
        x0: Any,
        t_span: tuple[float, float],
        *,
        h: float,
        paths: int = 1,
        seed: int | None = None,
        params: Mapping[Any, Any] | None = None,
        save_at: Any = None,
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """Run every combination of `{parameter: values}`, and return an xarray Dataset of statistics.

        All combinations are checked before any is run. They share the seed, so their differences are smooth.
        The other arguments are those of `solve`.
        """
        require("xarray", "data")
        known = self._extras.parameters
        axes = {
            name: as_numbers(v, f"The values of {name!r}")
            for name, v in by_name(values, known, "sweep", "parameter").items()
        }
        fixed, seed = by_name(params, known, "params", "parameter"), arguments.read_seed(seed)
        if not axes or any(axis.ndim != 1 or not axis.size for axis in axes.values()) or axes.keys() & fixed.keys():
            raise ModelError("sweep needs a flat list of values for each swept parameter, and none of those in params.")
        check_fits(
            len(STATISTICS) * math.prod(map(len, axes.values())),
            make_grid(t_span, h, save_at).saves,
            self._generated.layout["outputs"],
            True,
        )
        plans = [
            self._plan(
                x0,
                t_span,
                h,
                paths,
                seed,
                fixed | dict(zip(axes, point, strict=True)),
                save_at,
                "stats",
                None,
            )
            for point in itertools.product(*axes.values())
        ]
        with progress_bar(len(plans), progress, " runs") as report:
            results = []
            for plan in plans:
                results.append(self._run(plan, threads, executor, progress=False))
                report(len(results))
        sweep.warn_once_of_each_kind(axes, results)
        return sweep.gather(axes, [solution for solution, _ in results])

    def export(self, path: PathLike, params: Mapping[Any, Any] | None = None) -> None:
        """Write a module that needs only numpy and numba, with `solve(x0, t_span, h, paths, seed)`.

        It gives the same paths as this solver. Its parameters are fixed: at the model's values, or at `params`.
        """
        overrides = arguments.read_params(params, self._extras.parameters)
        if any(value.ndim for value in overrides.values()):
            raise ModelError("An exported solver takes one value for each parameter, not an array.")
        run, values = self._values(overrides)
        names = [*self._extras.parameters, *self._generated.settings]
        write_module(
            path,
            self._generated,
            next(run.certificates())[0],
            self._guard.scheme,
            list(zip(names, values[0].tolist(), strict=True)),
        )

    def _values(self, overrides: Mapping[sp.Symbol, Any]) -> tuple[RunValues, np.ndarray]:
        """A run's checked parameter values, and their table for the kernel, with the scheme's settings."""
        symbols = self._extras.parameters
        run = RunValues(self._guard, {**self._defaults, **overrides})
        if len(run.values) < len(symbols):
            require_values(list(symbols.values()), run.values, self._system)
        self._guard.recheck(run)
        settings = (
            self._guard.scheme.settings(run) if overrides or self._default_settings is None else self._default_settings
        )
        columns = [
            *(run.values[p] for p in symbols.values()),
            *(settings[name] for name in self._generated.settings),
        ]
        table = np.stack(np.broadcast_arrays(*columns), axis=1) if run.shape else np.array([columns], dtype=float)
        return run, np.ascontiguousarray(table, dtype=float)

    def _plan(
        self,
        x0: Any,
        t_span: Any,
        h: Any,
        paths: Any,
        seed: Any,
        params: Any,
        save_at: Any,
        keep: Any,
        dW: Any,
    ) -> _Plan:
        if not isinstance(keep, str) or keep not in _KEEPS:
            raise ModelError(f"keep cannot be {keep!r}. {suggestion(str(keep), _KEEPS)}")
        system, layout = self._system, self._generated.layout
        grid, starts = make_grid(t_span, h, save_at), self._starts.read(x0, paths)
        increments = arguments.read_increments(dW, grid, system.channels)
        lengths = ({"x0": len(starts)} if len(starts) > 1 else {}) | (
            {} if increments is None else {"dW": len(increments)}
        )
        overrides = arguments.read_params(params, self._extras.parameters)
        lengths |= {f"the parameter {p.name!r}": len(value) for p, value in overrides.items() if value.ndim}
        count = arguments.count_paths(paths, lengths)
        run, values = self._values(overrides)
        check_fits(count, grid.saves, layout["outputs"], keep == "paths")
        arguments.check_tables(self._extras.readings, system.time, run.values, grid)
        self._starts.check(starts, run.values, grid.t0)
        if grid.t0 < 0 and system.depends_on_time and system.faces:
            warn(f"The certificate speaks of t >= 0, and this run starts at t = {grid.t0:g}.")
        split, seed = split_for(layout, count, grid.steps), arguments.read_seed(seed)
        return _Plan(
            Batch(self.source, layout, grid, split, seed, 0, count, starts, values, increments, keep == "paths"),
            run,
        )

    def _run(self, plan: _Plan, threads: Any, executor: Any, progress: bool | None) -> tuple[Solution, dict[str, str]]:
        batch, grid, values = plan.batch, plan.batch.grid, plan.run.values
        threads = None if threads is None else as_count(threads, "threads", 1, _MOST_THREADS)
        outputs = batch.new_outputs()
        if executor is None:
            tally = run_locally(batch, outputs, threads, progress)
        else:
            check_executor(executor)
            tally = run_remotely(batch, outputs, executor, threads, progress)
        mean, squares = (
            tally.stop_moments[:2].tolist() if tally.stopped and tally.stop_moments is not None else (math.nan,) * 2
        )
        solution = Solution(
            sde=self.sde,
            scheme=self.scheme,
            options=self._guard.scheme.given,
            observe=self._extras.given_observe,
            stop=self._extras.given_stop,
            params={
                name: values[p] if values[p].ndim else float(values[p]) for name, p in self._extras.parameters.items()
            },
            x0=batch.starts,
            t_span=(grid.t0, grid.t1),
            h=grid.h,
            seed=batch.seed,
            paths=batch.paths,
            t=grid.times(),
            exits=tally.exits,
            nonfinite=tally.broken,
            fitted_steps=tally.replaced / max(tally.live_steps, 1),
            stopped=Stopped(tally.stopped / tally.paths, mean, squares / (tally.stopped - 1 or math.nan)),
            _kept=outputs.kept,
            _moments=tally.moments,
            _stop_times=outputs.stop_times,
        )
        return solution, diagnose(solution, tally, grid, plan.run)
