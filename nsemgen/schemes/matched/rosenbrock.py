"""One linearly implicit (Rosenbrock) substep of a stiff step: x + (I − θkJ)⁻¹ (k f + noise), over the whole system.

Two points take it. The *mean* takes no noise, gives J, and alone is judged for error, so that halving a step adds no
bias. The *path* shares the factors. A substep is written in three parts, between which the systems are solved.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from nsemgen.ir.guards import guarded
from nsemgen.ir.projection import least_moves, room_of
from nsemgen.ir.sparse_lu import Place
from nsemgen.ir.step import Step
from nsemgen.schemes.matched.noise import FitSkewed
from nsemgen.schemes.matched.orders import orders_of
from nsemgen.schemes.matched.structure import Structure
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.lowering import ROUNDING

Vector = Sequence[sp.Expr]
_ALMOST = 1 - 2.0**-20  # of a substep: its end, but before any switch there
_ROOMY = 4  # standard deviations to a face, with which the noise has its terms of the second order


@dataclass
class Substep:
    """`start` is how long after the step's own start it begins, and `length` is k."""

    step: Step
    structure: Structure
    start: sp.Expr
    length: sp.Expr
    theta: sp.Expr

    def _at(self, point: Vector, share: float | sp.Expr = sp.S.Half) -> dict[sp.Symbol, sp.Expr]:
        time = self.step.let("t_substep", self.step.t + self.start + share * self.length)
        return dict(zip(self.step.x, point, strict=True)) | {self.step.t: time}

    def _moved(self, name: str, point: Vector, moves: Vector, share: sp.Expr = sp.S.One) -> list[sp.Expr]:
        step = self.step
        return [
            step.let(f"{name}_{x}", step.inside(i, point[i] + share * moves[i]))
            for i, x in step.each(enumerate(step.x))
        ]

    def matrix(self, point: Vector) -> dict[Place, sp.Expr]:
        """I − θkJ, without its zeros."""
        step, at, found = self.step, self._at(point, self.theta), {}
        weight = step.let("weight", self.theta * self.length)
        for i, row in step.each(enumerate(self.structure.jacobian)):
            for k, slope in ({i: sp.S.Zero} | row).items():
                found[i, k] = step.let(f"A_{step.x[i]}", int(i == k) - weight * step.let("J", guarded(slope, at)))
        return found

    def pushes(self, point: Vector) -> list[sp.Expr]:
        """k f."""
        step, at = self.step, self._at(point, self.theta)
        return [step.let(f"push_{x}", self.length * step.drift(i, at)) for i, x in step.each(enumerate(step.x))]

    def misses(self, point: Vector, moves: Vector) -> list[sp.Expr]:
        """What f does along the move that its tangent does not, as it counts in the substep's error."""
        step, system, found = self.step, self.step.system, []
        end = self._moved("end", point, moves)
        first, middle, last = self._at(point, 0), self._at(point, self.theta), self._at(end, _ALMOST)
        for i, f in step.each(enumerate(system.drift)):
            slopes = self.structure.jacobian[i]
            if step.t not in f.free_symbols and not self.structure.held(*slopes.values()) and f.is_polynomial(*step.x):
                found.append(sp.S.Zero)
                continue
            tangent = sp.Add(*(guarded(s, middle) * step.let("taken", end[k] - point[k]) for k, s in slopes.items()))
            miss = step.drift(i, last) - step.drift(i, middle) - step.let("tangent", tangent)
            if step.t in f.free_symbols:  # under the trapezoid rule, a steady rise is taken exactly
                miss += (step.drift(i, first) - step.drift(i, middle)) * (2 - 2 * self.theta)
            found.append(step.let(f"miss_{step.x[i]}", self.length / 3 * step.let("miss", miss)))
        return found

    def noise_moves(self, point: Vector, moves: Vector, normals: Vector) -> list[sp.Expr]:
        """The noise, with g taken half way along the drift's move, and each normal fitted to the room that is left."""
        step, structure = self.step, self.structure
        middle = self._at(self._moved("middle", point, moves, sp.S.Half))
        reached, root = self._moved("reached", point, moves), step.let("root", op.Sqrt(self.length))
        rates = [
            step.let(f"rate_{x}", op.FastMaximum(-guarded(row.get(i, sp.S.Zero), middle), 0))
            for i, (x, row) in step.each(enumerate(zip(step.x, structure.jacobian, strict=True)))
        ]
        # The solve leaves a state this share of its own noise.
        kept = [step.let("kept", 1 / (1 + self.length / 2 * rate)) for rate in step.each(rates)]
        terms: list[list[sp.Expr]] = [[] for _ in step.x]
        fitted, tamed, unsettled = {}, {}, {}
        for j in step.each(structure.channel_order):
            sizes = {i: step.let(f"g_{step.x[i]}", root * step.diffusion(i, j, middle)) for i in structure.columns[j]}
            felt = {i: step.let(f"c_{step.x[i]}", size * kept[i]) for i, size in sizes.items()}
            fitted[j], room = self._fitted(normals[j], felt, reached)
            slowest = op.fold(op.FastMinimum, [kept[i] for i in sizes])
            tamed[j] = step.let("tamed", op.Where(op.Less(_ROOMY, room), slowest**2, 0))
            # A state that relaxes within the graded step has its spread already, and f has been taken there.
            unsettled[j] = 1 / (1 + step.dt / 2 * op.fold(op.FastMaximum, [rates[i] for i in sizes]))
            for i, size in sizes.items():
                terms[i].append(step.let(f"noise_move_{step.x[i]}", size * fitted[j]))
                reached[i] = step.let(f"reached_{step.x[i]}", step.inside(i, reached[i] + felt[i] * fitted[j]))
        for j in step.each(structure.channel_order if orders_of(structure)[0] > 1 else ()):
            for i, term in self._second_order(j, middle, fitted, tamed, unsettled[j]).items():
                terms[i].append(step.let(f"bend_{step.x[i]}", term))
        return [step.let(f"noise_{x}", sp.Add(*terms[i])) for i, x in step.each(enumerate(step.x))]

    def _fitted(self, z: sp.Expr, felt: Mapping[int, sp.Expr], reached: Vector) -> tuple[sp.Expr, sp.Expr]:
        """A normal that moves no state past a face; and the room, in standard deviations."""
        step, downs, ups, faces = self.step, [], [], []
        for i, size in felt.items():
            for face, (bound, side) in zip(step.system.faces_at(i), step.bounds(i), strict=True):
                room = step.let(f"room_{face.state}", op.Divide(side * (reached[i] - bound), op.Magnitude(size)))
                downs.append(op.Where(op.Less(0, side * size), room, sp.oo))
                ups.append(op.Where(op.Less(side * size, 0), room, sp.oo))
                faces.append(face)
        if not faces:
            return z, sp.oo
        down, up = step.let("down", op.fold(op.FastMinimum, downs)), step.let("up", op.fold(op.FastMinimum, ups))
        inflow = 0 if all(map(self.structure.may_land, faces)) else -1
        return step.let("xi", FitSkewed(down, up, 0, inflow, z)), op.FastMinimum(down, up)

    def _second_order(
        self,
        j: int,
        at: Mapping[sp.Symbol, sp.Expr],
        fitted: Mapping[int, sp.Expr],
        tamed: Mapping[int, sp.Expr],
        unsettled: sp.Expr,
    ) -> dict[int, sp.Expr]:
        """The terms of the weak Taylor scheme in which channel j moves the point at which f and g are taken."""
        structure, column, k, found = self.structure, self.structure.columns[j], self.length, dict[int, sp.Expr]()

        def bend(expr: sp.Expr) -> sp.Expr:
            return guarded(
                sp.Add(*(column[a] * column[b] * s for (a, b), s in structure.hessian(expr, column).items())), at
            )

        for i in sorted({i for a in column for i in (*structure.driven_by[a], *self._shaken_by[a])}):
            terms = [unsettled * k**2 / 4 * bend(structure.system.drift[i])]
            for l, g in structure.system.noise[i].items():
                milstein = guarded(structure.along(g, column), at) * (fitted[j] * fitted[l] - int(j == l))
                terms += [tamed[l] * k / 2 * milstein, tamed[l] * k * op.Sqrt(k) / 4 * bend(g) * fitted[l]]
            found[i] = tamed[j] * sp.Add(*terms)
        return {i: term for i, term in found.items() if term != 0}

    @cached_property
    def _shaken_by(self) -> list[list[int]]:
        """For each state, those whose noise depends on it."""
        found: list[list[int]] = [[] for _ in self.step.x]
        for i, row in enumerate(self.step.system.noise):
            for k in self.structure.held(*row.values()):
                found[k].append(i)
        return found

    def settled(self, point: Vector, moves: Vector) -> tuple[list[sp.Expr], list[sp.Expr], sp.Expr]:
        """The new point; how far each state had to be moved to keep the box and the laws; and 1 if that failed.

        A state that is drained fast overshoots its face a little. It is put on the face, and the other states of its
        laws make that up in proportion to their size (Sandu, 2001).
        """
        step, failed = self.step, sp.S.Zero
        free = [step.let(f"free_{x}", point[i] + moves[i]) for i, x in step.each(enumerate(step.x))]
        new = [step.let(f"new_{x}", step.inside(i, free[i])) for i, x in step.each(enumerate(step.x))]
        for group in step.each(group for group in self.structure.groups if len(group) > 1):
            laws = [{i: step.let("weight", w) for i, w in law.items()} for law in self.structure.laws_of(group)]
            changes = {i: step.let("change", point[i] - new[i]) for i in group}
            shortfalls = [step.let("shortfall", sp.Add(*(w * changes[i] for i, w in law.items()))) for law in laws]
            rooms = {i: room_of(step, i, new[i]) for i in group}
            sizes = {i: op.Magnitude(new[i]) if room is None else room for i, room in rooms.items()}
            for i, move in least_moves(step, laws, shortfalls, sizes).items():
                restored = step.let(f"restored_{step.x[i]}", new[i] + move)
                new[i] = step.let(f"new_{step.x[i]}", step.inside(i, restored))
            for law in laws:
                size = sp.Add(*(op.Magnitude(w * point[i]) for i, w in law.items()))
                broken = op.Magnitude(sp.Add(*(w * step.let("change", point[i] - new[i]) for i, w in law.items())))
                failed = step.let("failed", op.Where(op.AtMost(broken, 4 * ROUNDING * size), failed, 1))
        forced = [step.let(f"forced_{x}", op.Magnitude(new[i] - free[i])) for i, x in step.each(enumerate(step.x))]
        return new, forced, failed
