"""Write a step for one path as a plain numba function, which a user can read and can call from their own code."""

from __future__ import annotations

import hashlib
import linecache
import os
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache
from types import ModuleType
from typing import Any

import sympy as sp

from nsemgen.codegen import spelling
from nsemgen.codegen.printer import CodePrinter
from nsemgen.codegen.render import template
from nsemgen.ir.program import Program
from nsemgen.ir.slow_path import SlowPath
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.display import printable

# The template defines these where they are used.
_HELPERS = {
    op.Denominator: "denominator",
    op.Where: "either",
    op.FastMaximum: "larger",
    op.FastMinimum: "smaller",
    op.OverExpm1: "bernoulli",
    op.NormalTail: "upper_tail",
}
_FROM_MATH = (op.Sqrt, op.Exp, op.Expm1, op.Log, op.Log1p, op.Sinh, op.Cosh, op.Tanh, op.Sin, op.Cos)
_FUNCTIONS = {
    **{operation: f"math.{operation.__name__.lower()}" for operation in _FROM_MATH},
    **{operation: f"math.{name}" for name, operation in op.FROM_C_LIBRARY.items()},
    op.LogAbsGamma: "math.lgamma",
    op.Power: "math.pow",
    op.Maximum: "np.maximum",
    op.Minimum: "np.minimum",
    op.Floor: "np.floor",
    op.Ceiling: "np.ceil",
}
_FROM_SCIPY = {operation: name for name, operation in op.FROM_SCIPY.items()}
_FROM_KERNELS = (op.LookUp, op.LookUpCubic, op.NextKnot, op.Modulo)  # Python cannot call these as they are
_TABLE_PREFIX = "INPUT_"
_TAKEN = {"math", "np", "abs", "len", "float", "isinstance", "range", "ValueError", "out", "new", *_HELPERS.values()}


def is_reserved_in_step(name: str) -> bool:
    """Whether the function needs this name for something other than a value."""
    return name in _TAKEN or name.endswith("_one") or name.startswith(_TABLE_PREFIX)


class StepPrinter(CodePrinter):
    """It puts terms in the order in which they were worked out, and so writes x + f * phi + g * dW."""

    table_prefix = _TABLE_PREFIX

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.helpers: set[str] = set()
        self.from_scipy: set[str] = set()
        self.from_kernels: set[str] = set()
        rows, made = program.rows, [line.symbol for line in program.sections["step"].assignments]
        given = [*rows.parameters, *rows.states, *rows.t, *rows.h, *rows.normals]
        self._age = {symbol: k for k, symbol in enumerate([*given, *made], 1)}
        self._place = {symbol: k for k, symbol in enumerate([*reversed(made), *given], 1)}

    def _terms(self, expr: sp.Add) -> Sequence[sp.Expr]:
        return sorted(expr.args, key=lambda term: max(map(self._age.__getitem__, term.free_symbols), default=0))

    def _factors(self, expr: sp.Expr) -> Sequence[sp.Expr]:
        def place(factor: sp.Expr) -> int:
            return 0 if factor.is_Number else self._place.get(factor.as_base_exp()[0], len(self._place) + 1)

        return sorted(sp.Mul.make_args(expr), key=place)

    def _operation(self, expr: op.Operation, operands: Sequence[str]) -> str:
        if expr.func is op.Divide:
            above, below = (text if arg.is_Atom else f"({text})" for arg, text in zip(expr.args, operands, strict=True))
            return f"({above} / {below})"
        if isinstance(expr, SlowPath):
            name = self._imported(spelling.Name(expr.kernel.module, f"{expr.kernel.function}_one"))
        elif expr.func in _FROM_SCIPY:
            self.from_scipy.add(self._imported(spelling.Name("nsemgen.special", _FROM_SCIPY[expr.func])))
            name = f"{_FROM_SCIPY[expr.func]}_one"
        elif expr.func in _FROM_KERNELS:
            self.from_kernels.add(self._imported(spelling.FUNCTIONS[expr.func]))
            name = f"{spelling.FUNCTIONS[expr.func].name}_one"
        elif expr.func in _HELPERS:
            self.helpers.add(name := _HELPERS[expr.func])
        elif expr.func in _FUNCTIONS:
            name = _FUNCTIONS[expr.func]
        else:
            return super()._operation(expr, operands)
        return f"{name}({', '.join(operands)})"

    def _imported(self, name: spelling.Name) -> str:
        return f"math.{name.name.lower()}" if name in (spelling.INF, spelling.NAN) else super()._imported(name)


def _body(program: Program, printer: StepPrinter) -> Iterator[str]:
    rows, section = program.rows, program.sections["step"]
    needed = {symbol for expr in section.expressions for symbol in expr.free_symbols}
    needed |= set(rows.states) - section.stores.keys()
    arrays = {"x": rows.states, "dW": rows.normals, "p": rows.parameters}
    reads = {
        symbol.name: f"float({array}[{k}])"
        for array, symbols in arrays.items()
        for k, symbol in enumerate(symbols)
        if symbol in needed
    }
    reads = {name: f"float({name})" for name in ("t", "h") if sp.Symbol(name) in needed} | reads
    first = [name for name in reads if name not in arrays]
    last = [name for name in reads if name in arrays]  # each takes the name of an array, which is then gone
    for names in filter(None, (*(first[k : k + 5] for k in range(0, len(first), 5)), last)):
        yield f"{', '.join(names)} = {', '.join(reads[name] for name in names)}"
    for line in section.assignments:
        yield f"{line.symbol} = {printer.doprint(line.expr)}" + (f"  # {printable(line.note)}" if line.note else "")
    yield from (f"new[{i}] = {printer.doprint(section.stores.get(x, x))}" for i, x in enumerate(rows.states))


def render_step(program: Program, about: Sequence[str], confines: bool) -> str:
    """The source of a module that defines `step`, headed by the lines `about` it."""
    printer, rows = StepPrinter(program), program.rows
    body = "\n".join(f"    {line}" for line in _body(program, printer))
    sizes = len(rows.states), len(rows.normals), len(rows.parameters)
    tables = printer.table_columns()
    divides_by_h = confines or any(expr.has(op.Sqrt(*rows.h)) for expr in program.expressions())
    return template("step.py.j2").render(
        about=about, printer=printer, body=body, sizes=sizes, tables=tables, divides_by_h=divides_by_h
    )


class _NeverCached(str):
    """The name of a step's module, which numba stores with each function that calls the step under `cache=True`.

    numba reuses such code as long as the caller's file is the same, whatever the model has become. But an entry
    that raises OSError as it is read counts as missing, so the caller is compiled afresh.
    """

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return os.stat, ("",)


@lru_cache(maxsize=256)
def load_step(source: str) -> Any:
    """The dispatcher that such a source defines. numba compiles it at its first call."""
    name = f"nsemgen_step_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    file, names = f"<{name}>", {"__name__": name}
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file  # for errors, and `inspect`
    sys.modules[name] = ModuleType(_NeverCached(name))
    exec(compile(source, file, "exec"), names)
    return names["step"]
