"""A stop condition as barriers, and how far a point is from meeting it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import sympy as sp

from nsemgen.ir.guards import guarded
from nsemgen.ir.step import Step
from nsemgen.kernels.abi.rows import LEAST_STEADY, STEADY
from nsemgen.model.system import Face, System, is_non_lipschitz
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative, root_of_affine
from nsemgen.symbolic.lowering import lowered

Point = Mapping[sp.Symbol, sp.Expr]
Tree = Any  # a comparison, or a pair of And or Or and a list of trees
# Where no noise can cross a barrier unseen, a distance is `STEADY` times the time that the gap takes to close.
_LEAST_NOISE, _LEAST_TIME, FARTHEST, _NEAREST = 1e-100, 1e-80, 1e140, 1e-300  # the product of two must not overflow
_HARDLY_REACHED = 0.45  # of 1 − Feller's ratio; fitted to the exact chance that a CIR process touches its face


@dataclass(frozen=True)
class Barrier:
    """One comparison. `gap` is positive until it holds. `lands` says that the scheme puts paths on faces itself."""

    test: sp.Basic
    system: System
    lands: bool

    @classmethod
    def at(cls, face: Face, system: System, lands: bool) -> Barrier:
        """The barrier that a face is."""
        return cls(sp.Le(face.distance, 0, evaluate=False), system, lands)

    @cached_property
    def gap(self) -> sp.Expr:
        """A condition that is no inequality has no slope, and is found by halving alone."""
        if isinstance(self.test, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            return self.test.lts - self.test.gts
        return sp.Piecewise((-1, self.test), (1, True))

    @cached_property
    def slopes(self) -> dict[int, sp.Expr]:
        """∂gap/∂x, for the states that it depends on."""
        slopes = {i: derivative(self.gap, x) for i, x in enumerate(self.system.states)}
        return {i: slope for i, slope in slopes.items() if slope != 0}

    @cached_property
    def is_moved(self) -> bool:
        """Whether it holds a state that drift or noise moves."""
        return any(self.system.drift[i] != 0 or self.system.noise[i] for i in self.slopes)

    @cached_property
    def threshold(self) -> tuple[int, sp.Expr] | None:
        """The state and its level, if that is all that the barrier is."""
        held = [i for i, x in enumerate(self.system.states) if x in self.gap.free_symbols]
        level = root_of_affine(self.gap, self.system.states[held[0]]) if len(held) == 1 else None
        return None if level is None else (held[0], level)

    @cached_property
    def channels(self) -> list[int]:
        """The channels whose noise moves the gap."""
        return sorted({j for i in self.slopes for j in self.system.noise[i]})

    @cached_property
    def _face(self) -> Face | None:
        """The face that it is, if any."""
        if self.threshold is None:
            return None
        i, level = self.threshold
        return next((face for face in self.system.faces_at(i) if face.bound == level), None)

    @cached_property
    def _inflow(self) -> sp.Expr:
        """The drift on that face, where the scheme lands; it takes a path off again."""
        return self.system.inflow_at(self._face) if self._face is not None and self.lands else sp.S.Zero

    @cached_property
    def _may_cross_unseen(self) -> bool:
        """Lipschitz noise never carries a path onto a face. A scheme that lands there shows it, if the path stays."""
        if (face := self._face) is None:
            return True
        return is_non_lipschitz(self.system.noise_sizes[face.index], face) and (not self.lands or self._inflow != 0)

    def reaching(self, step: Step, at: Point) -> sp.Expr:
        """The share of the noise that counts. It falls to 0 as Feller's ratio nears 1, past which no path touches."""
        if (face := self._face) is None or self._inflow == 0:
            return sp.S.One
        variance = sp.Add(*(g**2 for g in self.system.noise_sizes[face.index]))
        ratio = op.Divide(2 * guarded(self._inflow * face.distance, at), step.coefficient("variance", variance, at))
        return step.let("reaching", op.FastMinimum(op.FastMaximum((1 - ratio) / _HARDLY_REACHED, 0), 1))

    def noise(self, step: Step, at: Point) -> dict[int, sp.Expr]:
        """The gap's own noise, in each channel."""
        slopes = {i: step.let("gap_slope", guarded(slope, at)) for i, slope in self.slopes.items()}
        noise = self.system.noise
        return {
            j: step.let("gap_noise", sp.Add(*(slopes[i] * step.diffusion(i, j, at) for i in slopes if j in noise[i])))
            for j in self.channels
        }

    def speed(self, step: Step, at: Point) -> sp.Expr:
        """How fast the drift changes the gap."""
        return step.let("gap_speed", sp.Add(*(guarded(s, at) * step.drift(i, at) for i, s in self.slopes.items())))

    def whole_speed(self, step: Step, at: Point) -> sp.Expr:
        """The same, with what the time itself does."""
        return self.speed(step, at) + guarded(derivative(self.gap, self.system.time), at)

    def closing_speed(self, gap: sp.Expr, noise: Mapping[int, sp.Expr], at: Point) -> sp.Expr:
        """The gap over how far the noise must go to close it."""
        variance = sp.Add(*(size**2 for size in noise.values()))
        size = op.Magnitude(*noise.values()) if len(noise) == 1 else op.Sqrt(variance)
        if self._bend == 0:
            return size
        # Take the gap for a parabola along the noise: x² ≥ 1 has no slope at x = 0.
        return (size + op.Sqrt(variance + 2 * op.FastMaximum(guarded(self._bend, at) * gap, 0))) / 2

    def distance(self, step: Step, at: Point) -> sp.Expr:
        """How far the noise must go to close the gap, or else how long: positive exactly while the test fails."""
        gap, is_noisy = step.coefficient("gap", self.gap, at), self.channels and self._may_cross_unseen
        speed = self.whole_speed(step, {} if is_noisy else at)  # noise is seldom 0, so the speed at hand will do
        speed = step.let("gap_speed", op.Magnitude(speed))
        time = op.Where(op.Equal(speed, 0), sp.oo, op.FastMaximum(op.Divide(op.Magnitude(gap), speed), _LEAST_TIME))
        scaled = step.let("steady_gap", STEADY * time)
        if is_noisy:
            noise = step.let("gap_noise", self.closing_speed(gap, self.noise(step, at), at))
            counted = noise * self.reaching(step, at)
            by_noise = op.FastMinimum(op.Divide(op.Magnitude(gap), counted), LEAST_STEADY / 2)
            scaled = op.Where(op.Less(_LEAST_NOISE, noise), by_noise, scaled)
        scaled = step.let("scaled_gap", op.FastMaximum(_NEAREST, op.FastMinimum(FARTHEST, scaled)))
        return step.let("distance", op.Where(lowered(self.test).xreplace(at), -scaled, scaled))

    @cached_property
    def _bend(self) -> sp.Expr:
        states, noise = self.system.states, self.system.noise
        return -sp.Add(
            *(
                derivative(slope, states[k]) * g * noise[k][j]
                for i, slope in self.slopes.items()
                for k in self.slopes
                for j, g in noise[i].items()
                if j in noise[k]
            )
        )


class Condition:
    """A stop condition: barriers joined by "and" and "or"."""

    def __init__(self, test: sp.Basic, system: System, lands: bool) -> None:
        self._tree = _opened(test if test.is_Relational else test.to_nnf(simplify=False))
        self.barriers = [Barrier(leaf, system, lands) for leaf in dict.fromkeys(_leaves(self._tree))]

    def distances(self, step: Step, at: Point, steady: sp.Expr | None = None) -> tuple[sp.Expr, list[sp.Expr]]:
        """The distance to meeting the condition, and to each barrier.

        Where the test `steady` holds, it is known that no noise has just crossed.
        """
        each = {barrier.test: barrier.distance(step, at) for barrier in self.barriers}
        for test, own in each.items() if steady is not None else ():
            is_noisy = op.Less(op.Magnitude(own), LEAST_STEADY)
            each[test] = step.let(
                "distance", op.Where(op.Both(steady, is_noisy), op.Where(op.Less(own, 0), -FARTHEST, FARTHEST), own)
            )

        def joined(tree: Tree) -> sp.Expr:
            if not isinstance(tree, tuple):
                return each[tree]
            return op.fold(
                op.FastMinimum if tree[0] is sp.Or else partial(_both, step), [joined(part) for part in tree[1]]
            )

        return step.let("distance", joined(self._tree)), list(each.values())


def _both(step: Step, a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """The distance of "a and b". Once both hold, it is that of the one which came to hold last."""

    def time(distance: sp.Expr) -> sp.Expr:
        return op.Where(op.Less(-LEAST_STEADY, distance), distance**2, -distance / STEADY)

    latest = op.Where(op.Less(time(a), time(b)), a, b)
    return step.let("both", op.Where(op.Less(op.FastMaximum(a, b), 0), latest, op.FastMaximum(a, b)))


def _opened(test: sp.Basic) -> Tree:
    """|u| ≥ c is two barriers, and so is a comparison with a `Max` or a `Min`."""
    if isinstance(test, sp.And | sp.Or):
        return test.func, [_opened(arg) for arg in test.args]
    if isinstance(test, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        relation = sp.Gt if isinstance(test, sp.Lt | sp.Gt) else sp.Ge
        for side, is_greater in ((test.gts, True), (test.lts, False)):
            if isinstance(side, sp.Abs | sp.Max | sp.Min):
                parts = (side.args[0], -side.args[0]) if isinstance(side, sp.Abs) else side.args
                tests = [relation(part, test.lts) if is_greater else relation(test.gts, part) for part in parts]
                return sp.Or if is_greater != isinstance(side, sp.Min) else sp.And, [_opened(each) for each in tests]
    return test


def in_parts(test: sp.Basic) -> sp.Basic:
    """The same as a condition."""

    def joined(tree: Tree) -> sp.Basic:
        return tree[0](*map(joined, tree[1])) if isinstance(tree, tuple) else tree

    return joined(_opened(test))


def _leaves(tree: Tree) -> list[sp.Basic]:
    return [leaf for part in tree[1] for leaf in _leaves(part)] if isinstance(tree, tuple) else [tree]
