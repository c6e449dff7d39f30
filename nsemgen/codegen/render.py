"""Render a program as a Python module, through the Jinja2 templates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from nsemgen.codegen.names import Namer
from nsemgen.codegen.optimise import optimise
from nsemgen.codegen.printer import CodePrinter
from nsemgen.codegen.program import Program
from nsemgen.codegen.schedule import Loop, schedule
from nsemgen.schemes.base import Scheme
from nsemgen.symbolic.display import printable
from nsemgen.symbolic.table import Table
from nsemgen.version import __version__

SECTIONS = ("constants", "timed", "start", "step", "observe")  # in the order that the driver expects
STAGE_COST = 500  # roughly, the instructions in one compiled function
_BLOCK_BYTES = 192 * 1024  # a block's rows should stay in a core's own cache
_PADDING = 8  # rows a power of two apart would compete for the same cache lines

_KERNEL_NAMES = {
    "primitives": "call ceiling divide floor larger maximum minimum offset smaller sqrt where",
    "scalar_math": "look_up modulo",
    "vector_math": "INF NAN cos_row cosh exp expm1 log log1p over_expm1 over_expm1_given power sin_row sinh tanh",
}
_RESERVED = " ".join(["w lanes t h dt job i abs range math np", *_KERNEL_NAMES.values()]).split()


@cache
def template(name: str) -> jinja2.Template:
    """A template, from inside the package if it is installed, and else from beside it."""
    package = Path(__file__).parents[1]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([package / "templates", package.parent / "templates"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = printable
    environment.globals["version"] = __version__
    return environment.get_template(name)


@dataclass(frozen=True)
class Generated:
    """A model's source, the `LAYOUT` written in it, and the settings whose rows follow the parameters'."""

    source: str
    layout: dict[str, int]
    settings: list[str]


def render(program: Program, scheme: Scheme, equations: Sequence[str]) -> Generated:
    """The source of a model's module. It holds no parameter value, so that all values share it."""
    tables, settings = _tables(program), [symbol.name for symbol in program.settings]
    program = optimise(
        program,
        Namer([*_RESERVED, *(f"{t}_{c}" for t in tables.values() for c in ("TIMES", "VALUES", "SLOPES"))]),
    )
    order = [*program.flags, *program.states, *program.observed, *program.parameters, *program.settings]
    noise_row = len(order)
    order += [*program.normals, *program.crossing_normals]
    constant_row = len(order)
    order += program.sections["constants"].stores
    timed_row = len(order)
    order += program.sections["timed"].stores
    rows = {symbol: index for index, symbol in enumerate(order)}

    scheduled = {name: schedule(program.sections[name], rows, len(order)) for name in SECTIONS}
    size = max(size for _, size in scheduled.values())
    block = next((lanes for lanes in (256, 128, 64) if 8 * lanes * size <= _BLOCK_BYTES), 32)
    printer = CodePrinter(tables)
    stages = {
        name: [[_describe(loop, printer, block + _PADDING) for loop in stage] for stage in _into_stages(loops)]
        for name, (loops, _) in scheduled.items()
    }
    code = str(stages)
    layout = {
        "block": block,
        "stride": block + _PADDING,
        "rows": size,
        "states": len(program.states),
        "outputs": len(program.states) + len(program.observed),
        "parameters": len(program.parameters) + len(program.settings),
        "channels": len(program.normals),
        "crossing_normals": len(program.crossing_normals),
        "noise_row": noise_row,
        "constant_row": constant_row,
        "timed_row": timed_row,
        "scratch_row": len(order),
        "stops": int(bool(program.sections["start"].stores)),
        "fits": int("job.fit_tails" in code),
        "cost": sum(loop.cost for loop in scheduled["step"][0]),
    }
    source = template("solver.py.j2").render(
        scheme=scheme,
        equations=equations,
        imports={
            module: used
            for module, names in _KERNEL_NAMES.items()
            if (used := [name for name in names.split() if re.search(rf"\b{name}\b", code)])
        },
        uses_math="math." in code,
        tables={
            name: {
                "TIMES": table.times.tolist(),
                "VALUES": table.values.tolist(),
                "SLOPES": table.slopes().tolist(),
            }
            for table, name in tables.items()
        },
        sections=stages,
        layout=layout,
    )
    return Generated(source, layout, settings)


def _tables(program: Program) -> dict[Table, str]:
    found: set[Table] = set()
    for section in program.sections.values():
        for expr in (*(a.expr for a in section.assignments), *section.stores.values()):
            found |= expr.atoms(Table)
    return {table: f"TABLE_{k + 1}" for k, table in enumerate(sorted(found, key=lambda t: (t.name, t.kind, t.digest)))}


def _into_stages(loops: list[Loop]) -> list[list[Loop]]:
    stages: list[list[Loop]] = []
    cost = STAGE_COST
    for loop in loops:
        if cost >= STAGE_COST:
            stages.append([])
            cost = 0
        stages[-1].append(loop)
        cost += loop.cost + len(loop.loads) + len(loop.stores)
    return stages


def _describe(loop: Loop, printer: CodePrinter, stride: int) -> dict[str, Any]:
    """What the template needs to write one loop."""
    if loop.kind == "rows":
        ((assignment,), ((output, _),)), places = (loop.assignments, loop.stores), dict(loop.loads)
        pointers = [f"offset(w, {row * stride})" for row in (*(places[arg] for arg in assignment.expr.args), output)]
        summary = f"{assignment.symbol} = {assignment.expr}" + (f": {assignment.note}" if assignment.note else "")
        return {"call": assignment.expr.code.format(*pointers), "summary": summary}
    return {
        "call": None,
        "loads": [(symbol.name, row * stride) for symbol, row in loop.loads],
        "lines": [(a.symbol.name, printer.doprint(a.expr), a.note) for a in loop.assignments],
        "stores": [(row * stride, symbol.name) for row, symbol in loop.stores],
    }
