"""From a step that has been written to a `Program`, and back for a pass to add to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.ir.program import Program, Section, Symbols
from nsemgen.ir.step import Step
from nsemgen.kernels.abi.layout import Rows
from nsemgen.kernels.random.streams import SOURCES


def begin(step: Step, new: Sequence[sp.Expr], counters: Sequence[str], parameters: Sequence[sp.Symbol]) -> Program:
    """The program of a step that has been written, and that takes the states to `new`."""
    stores = dict(zip(step.x, new, strict=True))
    counts = {name: sp.Dummy(name) for name in counters}
    for name, met in step._counted.items():
        if name not in counts:
            raise ModelError(f"The step counts {name!r}, which is not one of the scheme's counters.")
        stores[counts[name]] = counts[name] + met
    stiffness = () if step.stiffness is None else (sp.Dummy("stiffness"),)
    stores |= dict.fromkeys(stiffness, step.stiffness)
    unfit = () if step._unfit is None else (sp.Dummy("is_unfit"),)
    stores |= dict.fromkeys(unfit, step._unfit)
    empty: list[Symbols] = [()] * len(Rows._fields)
    rows = Rows(*empty)._replace(
        counters=tuple(counts.values()),
        gates=tuple(step.system.gates.values()),
        inputs=tuple(step.system.inputs),
        states=step.x,
        stiffness=stiffness,
        unfit=unfit,
        parameters=(*parameters, *step._settings.values()),
        t=(step.t,),
        h=(step.h,),
        dt=(step.dt,),
    )
    return finish(Program(step.system, rows, {}, {}, tuple(step._settings)), step, stores)


def resume(program: Program) -> tuple[Step, dict[sp.Symbol, sp.Expr]]:
    """A program's step, for a pass to add to; and what it stores."""
    step, section, normals = Step(program.system), program.sections["step"], iter(program.rows.normals)
    (step.h,), (step.dt,) = program.rows.h, program.rows.dt
    step._normals = {source: [next(normals) for _ in range(count)] for source, count in program.draws.items()}
    step.z, step._assignments = step._normals["steps"], list(section.assignments)
    step._part = 1 + (section.assignments[-1].part if section.assignments else 0)
    step._local_error = dict(program.local_error)
    step._settings = dict(zip(reversed(program.settings), reversed(program.rows.parameters), strict=False))
    return step, dict(section.stores)


def aside(program: Program, write: Callable[[Step], Mapping[sp.Symbol, sp.Expr]]) -> Section:
    """Another section, written with the tools of a step. `write` returns what it stores."""
    step, _ = resume(program)
    step._assignments = []
    stores = write(step)
    return Section(tuple(step._assignments), stores)


def finish(program: Program, step: Step, stores: Mapping[sp.Symbol, sp.Expr]) -> Program:
    """The program with this as its step."""
    normals = {source: step._normals.get(source, []) for source in SOURCES}
    added = {name: symbol for name, symbol in step._settings.items() if name not in program.settings}
    program = replace(program, settings=(*program.settings, *added))
    program = program.with_rows(parameters=(*program.rows.parameters, *added.values()))
    program = replace(
        program, draws={source: len(symbols) for source, symbols in normals.items()}, local_error=step._local_error
    )
    program = program.with_rows(normals=tuple(z for symbols in normals.values() for z in symbols))
    return program.with_sections(step=Section(tuple(step._assignments), stores))
