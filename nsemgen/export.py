"""Write a solver as one module that needs only numpy and numba."""

from __future__ import annotations

import ast
from collections.abc import Sequence

import numpy as np

from nsemgen.analysis.certificate import Certificate
from nsemgen.analysis.report import explain
from nsemgen.codegen.cache import KERNEL_FOLDER
from nsemgen.codegen.render import Generated, template
from nsemgen.files import PathLike, replacing
from nsemgen.model.sde import equation_lines, system_of
from nsemgen.schemes.base import Scheme
from nsemgen.symbolic.numeric import evaluate

FORMAT_VERSION = 1
# Each comes after those that it imports.
_KERNEL_FILES = (
    "primitives",
    "vector_math",
    "scalar_math",
    "job",
    "normals",
    "tail_fit",
    "saving",
    "driver",
    "launch",
)


def _split(source: str) -> tuple[list[str], str]:
    """A module's imports from outside nsemgen, and its code, with its docstring turned into comments."""
    tree, lines = ast.parse(source), source.split("\n")
    imports = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
    outside = [
        f"import {alias.name}" + f" as {alias.asname}" * bool(alias.asname)
        if isinstance(node, ast.Import)
        else f"from {node.module} import {alias.name}"
        for node in imports
        for alias in node.names
        if not (getattr(node, "module", None) or "").startswith("nsemgen")
    ]
    about = "\n".join(f"# {line}".rstrip() for line in (ast.get_docstring(tree) or "").splitlines())
    code = "\n".join(lines[max(node.end_lineno or 0 for node in (tree.body[0], *imports)) :])
    return outside, f"{about}\n{code}".rstrip()


def write_module(
    path: PathLike,
    generated: Generated,
    certificate: Certificate,
    scheme: Scheme,
    values: Sequence[tuple[str, float]],
) -> None:
    """Write the model's stages, a small `solve`, and a copy of the kernels. `values` is in the kernel's order."""
    system = system_of(certificate.sde)
    kernels = [_split((KERNEL_FOLDER / f"{name}.py").read_text(encoding="utf-8")) for name in _KERNEL_FILES]
    imports = {line for found, _ in kernels for line in found}
    imports |= {
        "import os",
        "import secrets",
        "import warnings",
        "from concurrent.futures import ThreadPoolExecutor",
    }
    imports |= {"from functools import cache", "from numba import cfunc"}
    known = {p: np.float64(certificate.params[p.name]) for p in system.parameters}
    source = template("export.py.j2").render(
        format_version=FORMAT_VERSION,
        equations=equation_lines(certificate.sde),
        scheme=scheme,
        verdict=f"{certificate.verdict} ({explain(certificate)})",
        imports=sorted(imports, key=lambda line: (line.startswith("from"), line)),
        states=[ascii(x.name) for x in system.states],
        values=values,
        bounds=[
            [repr(float(evaluate(bound, known))).replace("inf", "math.inf") for bound in pair]
            for pair in system.float_bounds
        ],
        stages=_split(generated.source)[1],
        kernels=[code for _, code in kernels],
    )
    with replacing(path) as draft:
        draft.write_text(source, encoding="utf-8")
