"""Carry out a plan."""

from __future__ import annotations

import math
from typing import NamedTuple

from nsemgen.ensemble.batch import Kept
from nsemgen.ensemble.executors import run_remotely
from nsemgen.ensemble.progress import Progress
from nsemgen.ensemble.tally import Tally
from nsemgen.ensemble.threads import run_locally
from nsemgen.results.solution import Solution
from nsemgen.results.stopped import Stopped
from nsemgen.solver.diagnostics import diagnose
from nsemgen.solver.planning import Plan
from nsemgen.solver.verifying.verifier import Verdict


class Outcome(NamedTuple):
    """A solution, and a warning for each kind of trouble that it had."""

    solution: Solution
    warnings: dict[str, str]


def run(plan: Plan) -> Outcome:
    """Run the paths, here or through the executor."""
    verdict, batch = Verdict(), plan.batch
    if plan.verifier is not None:
        verdict = plan.verifier.verdict(batch, plan.may_refine, plan.threads, plan.progress)
        batch = verdict.refinement.applied(batch, plan.verifier.columns)
    kept = batch.room()
    with Progress(batch.paths * batch.grid.steps, plan.progress) as report:
        if plan.executor is None:
            tally = run_locally(batch, kept, plan.threads, report)
        else:
            tally = run_remotely(batch, kept, plan.executor, plan.threads, report)
    has_broken_down = bool(tally.nonfinite or (plan.verifier and tally.is_unresolved))
    verified = None if plan.verifier is None else not (verdict.warning or has_broken_down)
    solution = _solution(plan, tally, kept, batch.grid.steps, verified)
    warnings = diagnose(plan, tally, solution)
    if verdict.warning and not has_broken_down:  # that has a warning of its own, with the cause
        warnings["inaccurate"] = verdict.warning
    return Outcome(solution, warnings)


def _solution(plan: Plan, tally: Tally, kept: Kept, steps: int, verified: bool | None) -> Solution:
    """`steps` are those of the grid that was run, which may be finer than the plan's."""
    batch, grid, values, guard = plan.batch, plan.batch.grid, plan.parameters.values, plan.parameters.guard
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
        substeps=taken / tally.live_steps * (steps / grid.steps) if tally.live_steps else 1.0,
        verified=verified,
        unresolved=tally.unresolved_share,
        stopped=stopped,
        _steps_before=grid.steps_before + steps - grid.steps,
        _origin=None if grid.origin is None else (grid.origin, grid.since_origin),
        _kept=kept.outputs,
        _reduced=tally.reduced,
        _stop_times=kept.stop_times,
    )
