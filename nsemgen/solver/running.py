"""Carry out a plan."""

from __future__ import annotations

import math
from typing import NamedTuple

from nsemgen.accuracy.controller import Verdict
from nsemgen.ensemble.batch import Kept
from nsemgen.ensemble.executors import run_remotely
from nsemgen.ensemble.grid import Grid, count_steps
from nsemgen.ensemble.progress import Progress
from nsemgen.ensemble.tally import Tally
from nsemgen.ensemble.threads import run_locally
from nsemgen.errors import percent
from nsemgen.kernels.abi.sections import CHEAP, FIXED
from nsemgen.results.past import Past
from nsemgen.results.solution import Solution
from nsemgen.results.stopped import Stopped
from nsemgen.solver.diagnostics import diagnose
from nsemgen.solver.planning import Plan


class DiagnosedRun(NamedTuple):
    """A solution, and a warning for each kind of trouble that it had."""

    solution: Solution
    warnings: dict[str, str]


def run(plan: Plan) -> DiagnosedRun:
    """Run the paths, here or through the executor."""
    verdict, batch = Verdict(), plan.batch
    if plan.decide is not None:
        verdict = plan.decide(batch, plan.threads, plan.progress)
        batch = verdict.refinement.applied(batch, plan.programs)
    kept = batch.room()
    with Progress(batch.paths * batch.grid.steps, plan.progress) as report:
        if plan.executor is None:
            tally = run_locally(batch, kept, plan.threads, report, plan.lookout)
        else:
            tally = run_remotely(batch, kept, plan.executor, plan.threads, report)
    has_broken_down = bool(tally.nonfinite or (plan.is_checked and tally.is_unresolved))
    verified = not (verdict.warning or has_broken_down) if plan.is_checked else None
    solution = _solution(
        plan, tally, kept, batch.grid, _method(plan, verdict.refinement.program, batch.grid, tally), verified
    )
    warnings = diagnose(plan, tally, solution)
    if verdict.warning and plan.is_checked and not has_broken_down:  # that has a warning of its own, with the cause
        warnings["inaccurate"] = verdict.warning
    if verdict.aside:
        warnings["unsuited"] = verdict.aside
    return DiagnosedRun(solution, warnings)


def _method(plan: Plan, program: str, grid: Grid, tally: Tally) -> str:
    """A few words on what ran."""
    if plan.batch.layout.is_exact:
        return "exact jumps"
    scheme = plan.parameters.guard.scheme
    step = {CHEAP: "Heun's step", FIXED: "the matched step"}.get(
        program, "leaps" if scheme.leaps else f"the {scheme.name} step"
    )
    parts = [step, f"{grid.steps:,} step{'s' * (grid.steps > 1)}"]
    if tally.fallbacks:
        share = min(tally.fallbacks / (tally.live_steps + tally.extra_steps), 1)
        parts.append(f"{percent(share)} of them retaken as matched steps")
    parts += ["split where needed"] * bool(tally.extra_steps and not scheme.leaps)
    parts += ["linearly implicit where stiff"] * bool(tally.implicit_steps)
    return ", ".join(parts)


def _solution(plan: Plan, tally: Tally, kept: Kept, ran: Grid, method: str, verified: bool | None) -> Solution:
    """The grid that `ran` may be finer than the plan's. If it was made to land on the saved times, its h is shown."""
    batch, values, guard = plan.batch, plan.parameters.values, plan.parameters.guard
    grid = plan.grid if ran.knots is None else ran
    stopped, times = Stopped(0.0, math.nan, math.nan), tally.stop_times
    if times is not None and times.count:
        stopped = Stopped(times.count / tally.paths, float(times.finish("mean")), float(times.finish("var")))
    counts = zip(guard.scheme.counters, tally.counts.tolist(), strict=False)
    taken = tally.live_steps + tally.extra_steps
    return Solution(
        sde=guard.sde,
        scheme=guard.scheme.name,
        options=guard.scheme.given,
        observe=plan.outputs.given_observe,
        stop=plan.outputs.given_stop,
        params={name: values[p] if values[p].ndim else float(values[p]) for name, p in plan.outputs.parameters.items()},
        x0=batch.starts,
        t_span=(grid.t0, grid.t1),
        h=grid.h,
        seed=batch.seed,
        paths=batch.paths,
        t=grid.times(),
        exits=tally.exits,
        nonfinite=tally.nonfinite,
        counters={name: count / max(taken, 1) for name, count in counts},
        substeps=taken / tally.live_steps * (ran.steps / grid.steps) if tally.live_steps else 1.0,
        verified=verified,
        method=method,
        unresolved=tally.unresolved_share,
        stopped=stopped,
        _steps_before=grid.steps_before + ran.steps - count_steps(grid.t0, grid.t1, grid.h)[0],
        _origin=None if grid.origin is None else (grid.origin, grid.since_origin),
        _kept=kept.outputs,
        _reduced=tally.reduced,
        _stop_times=kept.stop_times,
        _past=_past(plan, kept),
        _layout=plan.columns,
    )


def _past(plan: Plan, kept: Kept) -> Past | None:
    if plan.batch.history is None or kept.past is None or kept.past_times is None:
        return None
    names, size = (plan.outputs.model.states[i].name for i in plan.batch.history.states), int(kept.past_times[0])
    return Past(tuple(names), kept.past_times[1 : 1 + size], kept.past[:size])
