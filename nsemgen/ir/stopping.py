"""Stop conditions, with crossings of a threshold between grid points."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from nsemgen.ir.program import Program, Section
from nsemgen.ir.step import Step, draw, finish, resume
from nsemgen.model.system import System, is_rough
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative, root_of_affine
from nsemgen.symbolic.lowering import lowered


@dataclass(frozen=True)
class Threshold:
    """Stop once direction · (state − level) ≥ 0."""

    index: int
    level: sp.Expr
    direction: int


def _as_threshold(test: sp.Basic, system: System) -> Threshold | None:
    held = [i for i, x in enumerate(system.states) if x in test.free_symbols]
    if len(held) != 1 or not isinstance(test, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        return None
    excess, x = test.gts - test.lts, system.states[held[0]]
    level = root_of_affine(excess, x)
    if level is None or not (slope := derivative(excess, x)).is_number:
        return None
    return Threshold(held[0], level, 1 if slope > 0 else -1)


def _alternatives(test: sp.Basic) -> list[sp.Basic]:
    """The conditions of which any one stops a path. |u| ≥ c is two."""
    if isinstance(test, sp.Or):
        return [part for arg in test.args for part in _alternatives(arg)]
    if isinstance(test, sp.Lt | sp.Le | sp.Gt | sp.Ge) and isinstance(test.gts, sp.Abs):
        relation = sp.Gt if isinstance(test, sp.Lt | sp.Gt) else sp.Ge
        return [relation(sign * test.gts.args[0], test.lts) for sign in (1, -1)]
    return [test]


def _is_reachable(threshold: Threshold, system: System) -> bool:
    """Noise that is Lipschitz and vanishes on a face never carries a path onto it."""
    faces = [face for face in system.faces_at(threshold.index) if face.bound == threshold.level]
    noise = system.noise_sizes[threshold.index]
    return bool(noise) and all(is_rough(noise, face) for face in faces)


def stop_paths(program: Program, condition: sp.Basic | None) -> Program:
    """Freeze a path, and its counters, once the condition has held: at the start, or within a step."""
    if condition is None:
        return program
    (step, stores), stopped_at = resume(program), sp.Dummy("stopped_at")
    new, time = _stopped(step, condition, stopped_at, [stores[x] for x in step.x], program.confined)
    stores |= dict(zip(step.x, new, strict=True)) | {stopped_at: time}
    for counter in (counter for counter in program.rows.counters if counter in stores):
        stores[counter] = counter + op.Where(op.Less(stopped_at, sp.oo), 0, stores[counter] - counter)
    start = Section(stores={stopped_at: op.Where(lowered(condition), step.t, sp.oo)})
    return finish(program, step, stores).with_rows(stopped_at=(stopped_at,)).with_sections(start=start)


def _stopped(
    step: Step, condition: sp.Basic, stopped_at: sp.Symbol, new: list[sp.Expr], confined: bool
) -> tuple[list[sp.Expr], sp.Expr]:
    """The next states and stop time, given the next states of a free path."""
    system, x, end = step.system, step.x, step.let("t_next", step.t + step.dt)
    tests = {test: _as_threshold(test, system) for test in _alternatives(condition)}
    normals: dict[int, tuple[sp.Symbol, sp.Symbol]] = {}
    share: sp.Expr = sp.oo  # the share of the step at which the path stops
    result = new

    for threshold in filter(None, tests.values()):
        i, direction = threshold.index, threshold.direction
        level = step.let("level", threshold.level)
        next_level = step.let("next_level", lowered(threshold.level).xreplace({step.t: end}))
        before = step.let("before", op.FastMaximum(direction * (level - x[i]), 0), "distances short of the threshold")
        after = step.let("after", direction * (next_level - new[i]))
        crossed = op.AtMost(after, 0)
        g = {j: step.diffusion(i, j) for j in system.noise[i]}
        variance = step.let("variance", sp.Add(*(entry**2 for entry in g.values())))
        if _is_reachable(threshold, system):
            # A Brownian bridge crosses with chance exp(−2 before after/(variance dt)), and (a² + b²)/2 is exponential.
            if i not in normals:
                normals[i] = draw(step, "crossings", "z_cross"), draw(step, "crossings", "z_cross")
            a, b = normals[i]
            crossed = op.Either(crossed, op.Less(4 * before * after, (a**2 + b**2) * variance * step.dt))
        reached = op.FastMaximum(op.Divide(before, before + op.Magnitude(after)), 0)
        own = step.let("share", op.Where(crossed, reached, sp.oo), "how far into the step it crossed")

        # Go along the step that far. The noise that closes any gap to the level moves the other states too.
        along = [step.let(f"at_{s}", s + own * (y - s)) for s, y in zip(x, new, strict=True)]
        target = step.let("target", level + own * step.let("level_change", next_level - level))
        pull = step.let("pull", op.Where(op.Less(0, variance), (target - along[i]) / variance, 0)) if g else 0
        placed = []
        for k, value in enumerate(along):
            covariance = sp.Add(*(g[j] * step.diffusion(k, j) for j in system.noise[k] if j in g))
            moved = target if k == i else value + pull * covariance
            placed.append(step.inside(k, moved) if confined else moved)
        result = [
            step.let(f"next_{s}", op.Where(op.Less(own, share), p, r))
            for s, p, r in zip(x, placed, result, strict=True)
        ]
        share = step.let("share", op.FastMinimum(own, share))

    at_end = dict(zip(x, new, strict=True)) | {step.t: end}
    for test in (test for test, threshold in tests.items() if threshold is None):
        share = step.let("share", op.Where(lowered(test).xreplace(at_end), op.FastMinimum(share, 1), share))

    done = op.Less(stopped_at, sp.oo)
    frozen = [step.let(f"next_{s}", op.Where(done, s, y)) for s, y in zip(x, result, strict=True)]
    time = step.let("stop_time", op.FastMinimum(stopped_at, step.t + share * step.dt))
    return frozen, time
