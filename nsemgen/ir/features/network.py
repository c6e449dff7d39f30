"""The program of a large network of jumps: tables of what each jump changes, and one formula for each shape of rate."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from nsemgen.ir.building import begin
from nsemgen.ir.face_values import with_face_limits
from nsemgen.ir.features.jumps import NEGATIVE_RATE
from nsemgen.ir.program import Program, Section
from nsemgen.ir.step import Step
from nsemgen.kernels.abi.layout import Network
from nsemgen.model.system import System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import symbols_in
from nsemgen.symbolic.lowering import lowered

_LARGE = 100  # jumps; up to this many, the vector loop of `gillespie` is about as fast
_MOST_TOUCHED = 1 / 8  # the share of all rates that a jump changes, on average


def _bits(number: Any) -> int:
    return int(struct.unpack("q", struct.pack("d", float(number)))[0])


def _readers(formulas: Sequence[sp.Basic], model: System) -> list[list[int]] | None:
    """For each jump, the formulas that it changes; None if those are too many."""
    by_symbol: dict[sp.Symbol, list[int]] = {}
    for k, formula in enumerate(formulas):
        for symbol in symbols_in(formula):
            by_symbol.setdefault(symbol, []).append(k)
    lists = [[by_symbol.get(model.states[i], []) for i in jump.changes] for jump in model.jumps]
    if sum(len(each) for own in lists for each in own) > _MOST_TOUCHED * len(model.jumps) ** 2:
        return None
    return [sorted(set().union(*own)) for own in lists]


def _is_plain(model: System, stop: sp.Basic | None) -> bool:
    """Whether only jumps of fixed sizes move counts, at steady rates, and nothing but the states can stop a path."""
    if model.events or model.marks or model.readings or model.depends_on_time or not model.only_transitions:
        return False
    if stop is not None and stop.has(model.time, sp.Eq):
        return False
    return all(i in model.whole and size.is_Number for jump in model.jumps for i, size in jump.changes.items())


def _shape(expr: sp.Expr, places: dict[sp.Symbol, int], operands: list[int]) -> Any:
    """The tree of an expression with its symbols and numbers taken out, and added to the operands."""
    if not expr.args:
        operands.append(places[expr] if expr.is_Symbol else _bits(expr))
        return f"w[at[{len(operands) - 1}]]" if expr.is_Symbol else f"numbers[{len(operands) - 1}]"
    if expr.is_Pow:
        return sp.Pow, _shape(expr.base, places, operands), expr.exp
    return expr.func, *(_shape(arg, places, operands) for arg in expr.args)


def _formula(shape: Any) -> sp.Expr:
    if isinstance(shape, tuple):
        return shape[0](*map(_formula, shape[1:]))
    return sp.Symbol(shape) if isinstance(shape, str) else shape


def network_program(
    model: System, stop: sp.Basic | None, counters: Sequence[str], parameters: Sequence[sp.Symbol]
) -> Program | None:
    """For a model that only jumps, and whose certificate vouches for that. None if it is small, or not plain."""
    if len(model.jumps) <= _LARGE or not _is_plain(model, stop):
        return None
    formulas = [with_face_limits(jump.trigger, model) for jump in model.jumps]
    formulas += [] if stop is None else [op.Where(lowered(stop), 1, 0)]
    if (readers := _readers(formulas, model)) is None:
        return None
    places = {symbol: k for k, symbol in enumerate((*model.states, *parameters), 1)}
    shapes, (starts, operands, jumps, effects) = dict[Any, int](), (list[int]() for _ in Network._fields)
    for formula in formulas:
        own: list[int] = []
        starts.append(len(operands))
        operands += [shapes.setdefault(_shape(formula, places, own), len(shapes)), *own]
    rates = tuple(map(_formula, shapes))
    if any(rate.has(*op.FROM_SCIPY.values()) for rate in rates):
        return None
    for jump, changed in zip(model.jumps, readers, strict=True):
        jumps.append(len(effects))
        effects += [len(jump.changes), len(effects) + 2 + 3 * len(jump.changes) + len(changed)]
        for i, size in jump.changes.items():
            grain = model.grain.get(i, sp.S.One)
            effects += [i, _bits(size), _bits(0 if grain.is_Integer else 1 / grain)]
        effects += changed
    network = Network(tuple(starts), tuple(operands), tuple(jumps), tuple(effects))

    step, program = Step(model), begin(Step(model), model.states, counters, parameters)
    groups = ("exits", "nonfinite_steps", "elapsed", "jumps_made", *["stopped_at"] * (stop is not None))
    rows = {name: (sp.Dummy(name),) for name in groups}
    start = {
        time: op.Where(op.Both(lowered(stop), op.Equal(time, sp.oo)), step.t, time)
        for time in rows.get("stopped_at", ())
    }
    renew = dict.fromkeys((*rows["elapsed"], *rows["jumps_made"]), sp.S.Zero)
    return (
        replace(program, is_exact=True, doubts=(NEGATIVE_RATE,), network=network, rates=rates)
        .with_sections(start=Section((), start), renew=Section((), renew))
        .with_rows(
            **rows,
            counters=(*program.rows.counters, sp.Dummy("doubts")),
            uniforms=(sp.Dummy("uniform"), sp.Dummy("uniform")),
        )
    )
