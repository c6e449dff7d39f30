"""Assemble an exported module from the model's code and the files that the package itself runs.

Those files share one namespace there, and import only by `from nsemgen.MODULE import NAME`. They do not postpone
annotations: a dataclass would then need its module in `sys.modules`, and a user may load the file by its path.
"""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nsemgen import snapshot
from nsemgen.analysis.certificate import Certificate
from nsemgen.analysis.report import explain
from nsemgen.codegen.render import Generated, template
from nsemgen.errors import ModelError
from nsemgen.export import standalone
from nsemgen.files import PathLike, replacing
from nsemgen.kernels.abi.launch import SAVE_BETWEEN, driver_kernels
from nsemgen.model.sde import system_of
from nsemgen.symbolic.numeric import evaluate

FORMAT_VERSION = 1


class Piece(NamedTuple):
    """A file, ready to be joined to others."""

    needs: list[str]  # the modules of the package that it imports
    imports: list[str]  # its other imports
    code: str  # the rest, with its docstring as comments


def _is_preamble(node: ast.stmt) -> bool:
    is_for_typing = isinstance(node, ast.If) and isinstance(node.test, ast.Name) and node.test.id == "TYPE_CHECKING"
    return is_for_typing or isinstance(node, ast.Import | ast.ImportFrom)


def _piece(source: str) -> Piece:
    tree, needs, imports = ast.parse(source), [], []
    for node in tree.body:
        if isinstance(node, ast.Import):
            imports += [ast.unparse(ast.Import([alias])) for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and str(node.module).partition(".")[0] == "nsemgen":
            needs.append(str(node.module))
        elif isinstance(node, ast.ImportFrom):
            imports += [ast.unparse(ast.ImportFrom(node.module, [alias], 0)) for alias in node.names]
    end = max(node.end_lineno or 0 for node in (tree.body[0], *filter(_is_preamble, tree.body)))
    about = [f"# {line}".rstrip() for line in (ast.get_docstring(tree) or "").splitlines()]
    return Piece(needs, imports, "\n".join([*about, *source.split("\n")[end:]]).rstrip())


def pieces_for(modules: Iterable[str]) -> dict[str, Piece]:
    """These modules and all that they import, each after those that it needs."""
    found: dict[str, Piece] = {}

    def add(module: str) -> None:
        if module not in found:
            piece = _piece(snapshot.source_of(module))
            for needed in piece.needs:
                add(needed)
            found[module] = piece

    for module in modules:
        add(module)
    return found


def _literal(number: float) -> str:
    return repr(float(number)).replace("inf", "math.inf").replace("nan", "math.nan")


def write_module(
    path: PathLike,
    generated: Generated,
    stiff_program: Generated | None,
    step: str | ModelError,
    certificate: Certificate,
    observed: Iterable[str],
    values: Sequence[tuple[str, float]],
) -> None:
    """Write the module. `values` has the parameters and then the settings, in the order of their rows.

    `step` is the source of `Solver.step`, or the reason why there is none.
    """
    if not snapshot.is_current():
        raise ModelError(snapshot.CHANGED)
    stepper = _piece(step) if isinstance(step, str) else Piece([], [], "")
    stiff = Piece([], [], "") if stiff_program is None else _piece(stiff_program.source)
    stiff_kernels = () if stiff_program is None else stiff_program.layout.kernels
    system, model = system_of(certificate.sde), _piece(generated.source)
    kernels = (
        kernel.module
        for kernel in (*driver_kernels(generated.layout), SAVE_BETWEEN, *generated.layout.kernels, *stiff_kernels)
    )
    shared = pieces_for([*model.needs, *stepper.needs, *stiff.needs, *kernels, standalone.__name__]).values()
    known = {p: np.float64(certificate.params[p.name]) for p in system.parameters}
    imports = {line for piece in (model, stepper, stiff, *shared) for line in piece.imports}
    source = template("export.py.j2").render(
        format_version=FORMAT_VERSION,
        needs_scipy=generated.layout.calls_python,
        about=generated.about,
        verdict=f"{certificate.verdict} ({explain(certificate)})",
        imports=sorted(imports, key=lambda line: (line.startswith("from"), line)),
        states=ascii(tuple(x.name for x in system.states)),
        observed=ascii(tuple(observed)),
        constraints=ascii(tuple((str(c), *c.in_floats(float(evaluate(c.bound, known)))) for c in system.constraints)),
        counts=system.counts,
        values=[(name, _literal(value)) for name, value in values],
        bounds=[[_literal(evaluate(bound, known)) for bound in pair] for pair in system.float_bounds],
        shared=[piece.code for piece in shared],
        model=model.code,
        stiff_program=stiff.code,
        step=stepper.code,
        refusal=None if isinstance(step, str) else str(step),
        fingerprint=hashlib.sha256("".join(piece.code for piece in (model, stiff, *shared)).encode()).hexdigest(),
    )
    with replacing(path) as draft:
        draft.write_text(source, encoding="utf-8")
