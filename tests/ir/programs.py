"""Small programs, and a plain interpreter for them: a pass must not change what one computes."""

import numpy as np

import nsemgen as ng
from nsemgen.ir.passes.name_values import name_values
from nsemgen.model.sde import system_of
from nsemgen.schemes import find
from nsemgen.schemes.base import trace
from nsemgen.symbolic.numeric import evaluate


def traced(text, scheme="em", **keywords):
    system = system_of(ng.SDE.from_equations(text, **keywords))
    return trace(find(scheme)(system, {}, checked=True), system.parameters)


def named(text, scheme="em", **keywords):
    return name_values(traced(text, scheme, **keywords), lambda name: False)


def interpret(program, sections=("constants", "timed", "step"), **given):
    """Each row after the sections have run, by name. A row that is not given starts at 0."""
    values = {symbol: np.float64(given.get(symbol.name, 0)) for group in program.rows for symbol in group}
    for section in (program.sections[name] for name in sections if name in program.sections):
        local = dict(values)
        for assignment in section.assignments:
            local[assignment.symbol] = evaluate(assignment.expr, local)
        values |= {row: evaluate(value, local) for row, value in section.stores.items()}
    return {symbol.name: float(value) for symbol, value in values.items()}


def calls(section, operation):
    """How many different calls of an operation a section makes."""
    return len({call for expr in section.expressions for call in expr.atoms(operation)})
