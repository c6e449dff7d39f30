"""The fitted scheme: NSEM with the denominator chosen at each point, and noise fitted to the box.

docs/schemes.md sets out the four parts, which the methods below follow.
"""

from __future__ import annotations

from functools import cached_property

import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.certificate import Certificate
from nsemgen.ir.slow_path import slow_path
from nsemgen.ir.step import Step
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.model.system import vanishes_on
from nsemgen.schemes.base import FinishedRun, Scheme
from nsemgen.schemes.rates import Rates
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import connected
from nsemgen.symbolic.calculus import derivative

SHRINK = 1 - 1e-3  # noise may use this share of the room to a face

FitTail = slow_path("FitTail", Kernel("nsemgen.kernels.slow_paths.tail_fit", "fit_tails"), operands=3)

Move = tuple[sp.Expr, dict[int, sp.Expr]]  # a state after the drift, and its noise size in each channel


class Fitted(Scheme):
    """Stays in the box at any step, with noise of mean zero, and keeps linear conservation laws."""

    name = "fitted"
    formula = "y = x + f phi(alpha(x), h), then y + g sqrt(phi(2 alpha + gamma, h)) z, with z fitted to the box"
    typeset = r"$x + $f\,$phi + $shaped"
    guarantee = "paths never leave the box, the noise has mean zero, and linear conservation laws hold"
    strong_order = 0.5
    confines = True
    counters = ("fitted_steps",)

    @cached_property
    def _groups(self) -> list[list[int]]:
        return Analysis.of(self.system).groups

    @cached_property
    def _rates(self) -> Rates:
        return Rates(self.system, self.checked)

    def advance(self, step: Step) -> list[sp.Expr]:
        """Move each group by its drift, then add the noise channel by channel."""
        midpoint = step.let("t_mid", step.t + step.dt / 2)
        moves: dict[int, Move] = {}
        for group in step.each(self._groups):
            moves |= self._drift_and_noise_sizes(step, group, midpoint)
        y = {i: position for i, (position, _) in moves.items()}
        for j in step.each(range(self.system.channels)):
            for members in self._sharing(j, [i for i in moves if j in moves[i][1]]):
                sizes = {i: moves[i][1][j] for i in members}
                z = self._fitted_normal(step, j, y, sizes)
                for i, size in sizes.items():
                    noise_move = op.times_or_zero(z, size) if self._rates.may_grow(self._group_of[i]) else size * z
                    name = f"y_{step.x[i]}_kicked{step.suffix(j)}"  # names order sums, and so fix the seeded paths
                    y[i] = step.let(name, step.inside(i, y[i] + noise_move), "4. noise")
        return [y[i] for i in range(len(step.x))]

    @cached_property
    def _group_of(self) -> dict[int, list[int]]:
        return {i: group for group in self._groups for i in group}

    def _curvature(self, i: int) -> sp.Expr | None:
        """−½ ∂²(Σ_j g_ij²)/∂x_i², unless it is never positive."""
        x, variance = self.system.states[i], sp.Add(*(g**2 for g in self.system.noise_sizes[i]))
        bend = -derivative(derivative(variance, x), x) / 2
        return None if self._rates.sign(bend) in (0, -1) else bend

    def _drift_and_noise_sizes(self, step: Step, group: list[int], midpoint: sp.Expr) -> dict[int, Move]:
        system, x, at = self.system, step.x, {step.t: midpoint}
        name, may_grow = f"_{x[group[0]]}", self._rates.may_grow(group)

        f = {i: step.drift(i, at) for i in group}
        rates = list(dict.fromkeys(self._rates.rate(step, i, f[i], at) for i in group))
        alpha = step.let(f"alpha{name}", op.fold(op.FastMaximum, rates), "1. rate")
        weight, decay = step.phi(name, alpha, step.dt)
        y = {}
        for i in group:
            move = op.times_or_zero(f[i], weight) if may_grow else f[i] * weight
            y[i] = step.let(f"y_{x[i]}", step.inside(i, x[i] + move) if move != 0 else x[i], "2. drift")
        if not any(system.noise[i] for i in group):
            return {i: (y[i], {}) for i in group}

        share = step.let(f"share{name}", 1 / (2 + decay))
        for i in group:
            travel = step.let(f"travel_{x[i]}", y[i] - x[i])
            at[x[i]] = step.let(f"bar_{x[i]}", step.inside(i, x[i] + travel * share) if travel != 0 else x[i])
        bends = [step.coefficient(f"bend_{x[i]}", bend, at) for i in group if (bend := self._curvature(i)) is not None]
        if bends:
            gamma = step.let(f"gamma{name}", op.fold(op.FastMaximum, [op.FastMaximum(bend, 0) for bend in bends]))
            spread = op.Sqrt(step.phi(f"_noise{name}", step.let(f"rate{name}", 2 * alpha + gamma), step.dt)[0])
        else:  # φ(2α) = φ(α) (1 + exp(−αh))/2. With two roots, it overflows no sooner than the drift.
            spread = op.Sqrt(weight) * op.Sqrt(1 + decay / 2) if may_grow else op.Sqrt(weight * (1 + decay / 2))
        spread = step.let(f"spread{name}", spread, "3. noise size: sqrt(phi(2 alpha + gamma, h))")

        def size(i: int, j: int) -> sp.Expr:
            g = step.diffusion(i, j, at)
            return step.let(f"c_{x[i]}{step.suffix(j)}", op.times_or_zero(g, spread) if may_grow else g * spread)

        return {i: (y[i], {j: size(i, j) for j in system.noise[i]}) for i in group}

    def _sharing(self, j: int, driven: list[int]) -> list[list[int]]:
        """The states that share one fitted z: a group, with any whose noise vanishes on one of its faces."""
        system = self.system
        faces = [
            face
            for leader in {self._group_of[i][0] for i in driven}
            for k in self._group_of[leader]
            for face in system.faces_at(k)
        ]

        def leaders(i: int) -> set[int]:
            g, found = system.noise[i][j], {self._group_of[i][0]}
            for face in faces:
                leader = self._group_of[face.index][0]
                if leader not in found and face.state in g.free_symbols and vanishes_on([g], face):
                    found.add(leader)
            return found

        return connected(driven, leaders)

    def _fitted_normal(self, step: Step, j: int, y: dict[int, sp.Expr], sizes: dict[int, sp.Expr]) -> sp.Expr:
        """z, or its replacement if it exceeds the room that these states have on either side."""
        downs, ups = [], []
        for i, size in sizes.items():
            for bound, side in step.bounds(i):
                gap = step.let(f"gap_{step.x[i]}", side * (y[i] - bound))
                room = step.let(f"room_{step.x[i]}", op.Divide(SHRINK * gap, op.Magnitude(size)))
                downs.append(op.Where(op.Less(0, side * size), room, sp.oo))
                ups.append(op.Where(op.Less(side * size, 0), room, sp.oo))
        if not downs:
            return step.z[j]
        down = step.let(f"down{step.suffix(j)}", op.fold(op.FastMinimum, downs), "how far z may go before a face")
        up = step.let(f"up{step.suffix(j)}", op.fold(op.FastMinimum, ups))
        fitted = step.let(f"z_fit{step.suffix(j)}", FitTail(down, up, step.z[j]), "the rare branch")
        step.count("fitted_steps", op.Unequal(fitted, step.z[j]))
        return fitted

    def warnings(self, run: FinishedRun) -> dict[str, str]:
        """Its denominators can misstate coupled states, and curved ones."""
        return run.audit(sampled_at=0.5, also_apart=True)

    def denominators(self, certificate: Certificate, h: sp.Symbol) -> list[sp.Expr]:
        """φ(α(x), h), with one α for each group."""
        found: dict[int, sp.Expr] = {}
        for group in self._groups:
            found |= dict.fromkeys(group, self._rates.denominator(group, h))
        return [found[i] for i in range(len(found))]
