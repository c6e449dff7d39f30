"""The whole pipeline, from a model to a solver."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from nsemgen.analysis.certificate import analyze
from nsemgen.codegen import loading
from nsemgen.codegen.program import build_program
from nsemgen.codegen.render import render
from nsemgen.errors import ModelError, suggestion
from nsemgen.model.sde import SDE, equation_lines, system_of
from nsemgen.schemes import registry
from nsemgen.solver.outputs import Extras
from nsemgen.solver.parameters import Guard
from nsemgen.solver.solver import Solver


def generate(
    sde: SDE,
    scheme: str = "fitted",
    *,
    check: bool = True,
    observe: Mapping[str, Any] | None = None,
    stop: Any = None,
    **options: Any,
) -> Solver:
    """All of `compile` but the machine code, which the solver then makes at its first run."""
    system, schemes = system_of(sde), registry()
    if not isinstance(scheme, str) or scheme not in schemes:
        raise ModelError(f"There is no scheme {scheme!r}. {suggestion(str(scheme), schemes)}")
    method, extras = schemes[scheme](system, options, checked=check), Extras(system, observe, stop)

    guard = Guard(analyze(sde), method)
    guard.judge(guard.certificate)
    program = build_program(method, list(extras.parameters.values()), extras.observe, extras.stop)
    recipe = partial(generate, sde, scheme, check=check, observe=observe, stop=stop, **options)  # for pickle
    return Solver(guard, extras, render(program, method, equation_lines(sde)), recipe)


def compile(
    sde: SDE,
    scheme: str = "fitted",
    *,
    check: bool = True,
    observe: Mapping[str, Any] | None = None,
    stop: Any = None,
    **options: Any,
) -> Solver:
    """Analyse a model, generate its solver, and compile that with numba or load it from the cache.

    Args:
        sde: The model.
        scheme: "fitted", "nsem", "em", "bim" or "nonlocal".
        check: Whether to raise `NotInvariantError` for a model, or later parameter values, that can leave the box.
        observe: `{name: expression}`: more outputs, read like states.
        stop: A condition. A path is frozen when it first holds.
        **options: `alpha` and `denominator` for "nsem", `alpha` for "nonlocal", `c0` and `c1` for "bim".
    """
    solver = generate(sde, scheme, check=check, observe=observe, stop=stop, **options)
    loading.machine(solver.source)
    return solver
