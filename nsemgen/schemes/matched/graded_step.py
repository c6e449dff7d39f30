"""The stiff step as a program for the kernel's graded step; and as one substep that is written out, for one path."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from nsemgen.ir.building import aside
from nsemgen.ir.guards import guarded
from nsemgen.ir.program import Program, Symbols
from nsemgen.ir.projection import room_of
from nsemgen.ir.sparse_lu import Elimination
from nsemgen.ir.step import Step
from nsemgen.ir.tolerances import FINER
from nsemgen.kernels.abi.rows import STIFF
from nsemgen.schemes.matched.rosenbrock import Substep, Vector
from nsemgen.schemes.matched.structure import Structure
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.lowering import ROUNDING, lowered

Stores = dict[sp.Symbol, sp.Expr]
_LEAST_PIVOT = 0.5  # a growing mode needs k · rate < 1
_OF_SIZE, _OF_CHANGE, _OF_NOISE = 0.1, 0.3, 10  # in tolerances: an error beside a state, its change and its noise
_RISING, _VANISHED = 1e-5, 1e-12  # beside the largest state: the least scale of one that leaves 0, and of any
_FAST, _CLEAR = 2, 3  # a state that relaxes so many times in the step must be so many standard deviations from a face


class GradedStep:
    """`advance` writes what follows the last substep, and `completed` adds the sections of a substep."""

    def __init__(self, structure: Structure, elimination: Elimination, adapts: bool) -> None:
        self.structure, self.elimination, self.adapts, system = structure, elimination, adapts, structure.system
        self.is_noisy = any(system.noise)

        def vector(name: str, is_wanted: bool = True) -> Symbols:
            return tuple(sp.Dummy(f"{name}_{x.name}") for x in system.states if is_wanted)

        self.mean, self.forced = vector("mean"), vector("forced")
        self.path = vector("path") if self.is_noisy else self.mean
        self.vectors = {name: vector(name) for name in ("mean_move", "miss", "bend", "error")}
        self.vectors |= {name: vector(name, self.is_noisy) for name in ("path_move", "noise_move")}
        self.matrix = {place: sp.Dummy("entry") for place in elimination.entries}
        self.normals = tuple(sp.Dummy(f"z_substep{j + 1}") for j in range(system.channels * self.is_noisy))
        names = ("substep_start", "substep_length", "substep_theta", "least_pivot")
        self.single, self.failed = {name: sp.Dummy(name) for name in names}, sp.Dummy("failed")

    def advance(self, step: Step) -> list[sp.Expr]:
        """The path as the last substep left it."""
        step.stiffness = _went_wrong(step, self.failed, self.single["least_pivot"], self.path, self.forced, self.adapts)
        if self.adapts:
            self._mark(step)
        return list(self.path)

    def _mark(self, step: Step) -> None:
        def size(i: int, value: sp.Expr) -> sp.Expr:
            room = room_of(step, i, value)
            return step.let("size", op.Magnitude(value) if room is None else room)

        starts, ends, largest = [], [], sp.S.Zero
        for i, x in step.each(enumerate(step.x)):
            starts.append(size(i, x))
            ends.append(size(i, self.mean[i]))
            largest = step.let("largest", op.FastMaximum(ends[i], largest))
        at = dict(zip(step.x, self.mean, strict=True)) | {step.t: step.let("t_end", step.t + step.dt)}
        rates, spreads = [], []
        for i, x in step.each(enumerate(step.x)):
            rates.append(step.let(f"rate_{x}", op.FastMaximum(-self._slope(step, i, i, at), 0)))
            variance = sp.Add(*(step.coefficient("square", g**2, at) for g in step.system.noise_sizes[i]))
            spreads.append(step.let(f"spread_{x}", op.Sqrt(variance * step.dt / (1 + 2 * rates[i] * step.dt))))
        for i, x in step.each(enumerate(step.x)):
            spread = self._spread(step, i, at, rates, spreads)
            crowding = self._crowding(step, i, at, rates[i], spreads[i], largest)
            floor = largest * op.Where(op.Less(2 * starts[i], ends[i]), _RISING, _VANISHED) + 1e-300
            scale = _OF_SIZE * (ends[i] + floor) + _OF_CHANGE * op.Magnitude(self.mean[i] - x)
            # Fluctuations are there at every scale, and no shorter step lessens their error. So this undoes FINER.
            scale += _OF_NOISE * step.setting(FINER) ** 4 * spread
            error = op.Magnitude(self.vectors["error"][i]) + self.forced[i]
            share = step.let(f"share_{x}", op.Divide(error, step.setting("tolerance") * step.let("scale", scale)))
            # The error goes as the cube of the step, so one that is twice as long needs an eighth of it.
            measure = op.Where(op.Less(share, sp.oo), op.FastMaximum(share, 0.7 * op.Sqrt(share)), sp.oo)
            step.rough(i, op.FastMaximum(crowding, measure))

    def _slope(self, step: Step, i: int, k: int, at: Stores) -> sp.Expr:
        return step.let("slope", guarded(self.structure.jacobian[i].get(k, sp.S.Zero), at))

    def _spread(self, step: Step, i: int, at: Stores, rates: Vector, spreads: Vector) -> sp.Expr:
        """What a state's own noise builds up to in the step; or else what the drift carries to it."""
        if step.system.noise[i]:
            return spreads[i]
        time = step.let("time", step.dt / (1 + 2 * rates[i] * step.dt))
        carried = (
            op.Magnitude(self._slope(step, i, k, at)) * spreads[k] * op.Sqrt(time * time / (1 + rates[k] * time))
            for k in self.structure.jacobian[i]
            if step.system.noise[k]
        )
        return step.let("carried", sp.Add(*carried))

    def _crowding(self, step: Step, i: int, at: Stores, rate: sp.Expr, spread: sp.Expr, largest: sp.Expr) -> sp.Expr:
        """∞ for a fast state whose noise reaches a face. A substep would mirror it through its mean, out of the box."""
        x = step.x[i]
        if not (step.system.noise[i] and step.bounds(i) and i in self.structure.jacobian[i]):
            return sp.S.Zero
        # The level that it relaxes to. One that is only drained has none, and loses its noise as it goes.
        level = room_of(step, i, step.let(f"level_{x}", self.mean[i] + op.Divide(step.drift(i, at), rate)))
        is_fed = op.Less(_VANISHED * largest + 1e-6 * op.Magnitude(self.mean[i] - x), level)
        is_crowded = op.Both(op.Both(op.Less(_FAST, rate * step.dt), is_fed), op.Less(level, _CLEAR * spread))
        return op.Where(is_crowded, sp.oo, 0)

    def completed(self, program: Program) -> Program:
        """The program with the rows and the sections of its substeps."""
        order = self.elimination.order
        rows = {name: tuple(vector[i] for i in order if vector) for name, vector in self.vectors.items()}
        rows |= {name: (symbol,) for name, symbol in self.single.items()}
        handed_on = tuple(dict.fromkeys((*self.mean, *self.path, *self.forced, self.failed)))
        program = replace(program, pattern=self.elimination.pattern())
        program = program.with_rows(
            **rows, matrix=tuple(self.matrix.values()), substep_normals=self.normals, handed_on=handed_on
        )

        def section(write: Callable[[Substep], Stores]) -> Callable[[Step], Mapping[sp.Symbol, sp.Expr]]:
            clock = (self.single[name] for name in ("substep_start", "substep_length", "substep_theta"))
            return lambda step: write(Substep(step, self.structure, *clock))

        writers = {
            "prepare": self._prepare,
            "linearise": self._linearise,
            "add_noise": self._add_noise,
            "settle": self._settle,
        }
        return program.with_sections(**{name: aside(program, section(write)) for name, write in writers.items()})

    def _prepare(self, substep: Substep) -> Stores:
        step, system = substep.step, self.structure.system
        first = [*step.x[: len(step.x) - len(system.totals)], *(lowered(total.total) for total in system.totals)]
        first = [step.let("first", step.inside(i, x) if x not in step.x else x) for i, x in enumerate(first)]
        return (
            _paired(self.mean, first)
            | _paired(self.path, first)
            | dict.fromkeys((*self.forced, self.failed), sp.S.Zero)
        )

    def _linearise(self, substep: Substep) -> Stores:
        entries = substep.matrix(self.mean)
        stores = {row: entries.get(place, sp.S.Zero) for place, row in self.matrix.items()}
        stores |= _paired(self.vectors["mean_move"], substep.pushes(self.mean))
        return stores | (_paired(self.vectors["path_move"], substep.pushes(self.path)) if self.is_noisy else {})

    def _add_noise(self, substep: Substep) -> Stores:
        vectors = self.vectors
        stores = _paired(vectors["miss"], substep.misses(self.mean, vectors["mean_move"])) if self.adapts else {}
        if self.is_noisy:
            stores |= _paired(vectors["noise_move"], substep.noise_moves(self.path, vectors["path_move"], self.normals))
        return stores

    def _settle(self, substep: Substep) -> Stores:
        step, vectors = substep.step, self.vectors
        new, forced, failed = substep.settled(self.mean, vectors["mean_move"])
        stores = _paired(self.mean, new)
        if self.is_noisy:
            moves = [a + b for a, b in zip(vectors["path_move"], vectors["noise_move"], strict=True)]
            new, ours, also = substep.settled(self.path, moves)
            stores |= _paired(self.path, new)
            forced, failed = [a + b for a, b in zip(forced, ours, strict=True)] if self.adapts else ours, failed + also
        stores |= {row: row + move for row, move in zip(self.forced, forced, strict=True)}
        stores[self.failed] = self.failed + failed
        # A lane whose graded step has not yet begun stays as it is, to the bit.
        return {
            row: step.let("settled", op.Where(op.Less(0, substep.length), v, row))
            for row, v in step.each(stores.items())
        }


def _paired(rows: Iterable[sp.Symbol], values: Iterable[sp.Expr]) -> Stores:
    return dict(zip(rows, values, strict=True))


def _went_wrong(step: Step, failed: sp.Expr, pivot: sp.Expr, new: Vector, forced: Vector, adapts: bool) -> sp.Expr:
    """1 if the explicit step must stand. Where no step is split, a move that was forced cannot be made smaller."""
    wrong = op.Where(op.Both(op.Equal(failed, 0), op.AtMost(_LEAST_PIVOT, pivot)), 0, 1)
    for i, x in step.each(enumerate(step.x)):
        wrong = step.let("wrong", op.Where(op.Less(op.Magnitude(new[i]), sp.oo), wrong, 1))
        if not adapts:
            rounding = 2**20 * ROUNDING * (op.Magnitude(x) + op.Magnitude(new[i]))
            wrong = step.let("wrong", op.Where(op.AtMost(forced[i], rounding), wrong, 1))
    return wrong


def one_substep(
    step: Step, structure: Structure, elimination: Elimination, explicit: Sequence[sp.Expr]
) -> list[sp.Expr]:
    """What the kernel makes of a step that is not split: the `explicit` one, or where that is stiff, one substep."""
    substep = Substep(step, structure, sp.S.Zero, step.dt, sp.S.Half)
    factors, pivot = elimination.write_factors(
        step, dict.fromkeys(elimination.entries, sp.S.Zero) | substep.matrix(step.x)
    )
    moves = elimination.write_solution(step, factors, substep.pushes(step.x))
    if any(step.system.noise):
        noise_moves = elimination.write_solution(step, factors, substep.noise_moves(step.x, moves, step.z))
        moves = [a + b for a, b in zip(moves, noise_moves, strict=True)]
    new, forced, failed = substep.settled(step.x, moves)
    wrong = _went_wrong(step, failed, pivot, new, forced, adapts=False)
    is_taken = op.Both(op.Less(STIFF, step.stiffness), op.Equal(wrong, 0))
    return [op.Where(is_taken, ours, theirs) for ours, theirs in zip(new, explicit, strict=True)]
