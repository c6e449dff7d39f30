"""Compile a model. One with indices is written out as scalar states, or compiled as one node of a family."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import sympy as sp

from nsemgen import compiler
from nsemgen.analysis.families import NodeCertificate, over_all_nodes
from nsemgen.codegen.backends import read_backend
from nsemgen.codegen.formulas import caller_of
from nsemgen.forking import undisturbed
from nsemgen.ir.tolerances import DEFAULT_TOLERANCE
from nsemgen.model.indexed.sde import IndexedSDE
from nsemgen.model.indexed.separation import ObstacleError
from nsemgen.model.indexed.weights import Couplings
from nsemgen.model.sde import SDE
from nsemgen.nodes.group import RUN_SWEEPS
from nsemgen.nodes.programs import NodePrograms
from nsemgen.nodes.runner import Runner, judge
from nsemgen.nodes.solver import FamilySolver
from nsemgen.schemes import DEFAULT_SCHEME, find
from nsemgen.schemes.base import Scheme
from nsemgen.solver.solver import Solver
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.display import text
from nsemgen.symbolic.expressions import as_condition, as_expression
from nsemgen.symbolic.functionals import Functional

_SCHEMES_FOR_NODES = (DEFAULT_SCHEME, "nsem", "fitted", "em")
# With fewer, nodes fill the lanes poorly, and the model written out compiles in seconds and has the fuller check.
_FEWEST_NODES = 32


def _runner(sde: IndexedSDE, kind: type[Scheme], keywords: Mapping[str, Any], own: NodeCertificate) -> Runner:
    """It raises `ObstacleError` if the scheme or an output needs scalar states."""
    options = dict(keywords)
    check, observe, stop = (
        options.pop(name, default) for name, default in (("check", True), ("observe", None), ("stop", None))
    )
    outputs, stop = sde._all_outputs(observe), sde._translator.read(stop, "stop")
    if kind not in map(find, _SCHEMES_FOR_NODES):
        raise ObstacleError(f'the scheme "{kind.name}" needs scalar states')
    for name, formula in outputs.items():
        as_expression(formula, f"The output {name!r}", on_paths=True)
    if stop is not None:
        sde._template.check_bound(as_condition(stop, "stop", on_paths=True), (), "stop")
    for node in sp.Tuple(*outputs.values(), *[stop] * (stop is not None)).atoms(Functional, delayed, sp.Eq):
        if not isinstance(node, sp.Eq) or (stop is not None and stop.has(node)):
            raise ObstacleError(f"{text(node)} in an output or a stop condition needs scalar states")
    options, backend = compiler.scheme_options(kind, options)
    return Runner(sde, NodePrograms(sde._node, kind, options, check, read_backend(backend), own), outputs, stop, own)


@undisturbed()
def generate(sde: SDE, scheme: str | type[Scheme] = DEFAULT_SCHEME, **keywords: Any) -> Solver:
    """All of `compile` but the code, which the solver then makes at its first run."""
    if not isinstance(sde, IndexedSDE):
        return compiler.generate(sde, scheme, **keywords)
    write_out, kind, runner = partial(compiler.generate, sde, scheme, **keywords), find(scheme), None
    try:
        own = over_all_nodes(sde, sde._translator.own, Couplings(sde._node, sde._translator.own))
    except ObstacleError as obstacle:
        sde._refuse_if_large(obstacle)
        return write_out()
    if math.prod(sde._template.shape(sde._node.indices)) >= _FEWEST_NODES:
        try:
            runner = _runner(sde, kind, keywords, own)
        except ObstacleError as obstacle:
            sde._refuse_if_large(obstacle)
    solver = FamilySolver(own, kind.name, runner, write_out, partial(generate, sde, scheme, **keywords))
    if runner is None:
        with solver._naming_the_place(None):
            solver._written  # noqa: B018
    else:
        runner.programs.recipe = solver._recipe
        judge(own, runner.programs.scheme.checked)
    return solver


def compile(
    sde: SDE,
    scheme: str | type[Scheme] = DEFAULT_SCHEME,
    *,
    adapt: bool = True,
    tolerance: float = DEFAULT_TOLERANCE,
    check: bool = True,
    observe: Mapping[str, Any] | None = None,
    stop: Any = None,
    backend: str = "auto",
    **options: Any,
) -> Solver:
    """Analyse a model, generate its solver, and compile that or load it from the cache.

    Args:
        sde: The model.
        scheme: The name of one in docs/schemes.md, or a subclass of `Scheme`.
        adapt: Whether a step that is too long is split, under a scheme that can. Others ignore it and `tolerance`.
        tolerance: The error that the check of a whole run allows: in a mean, as a share of its spread; in a spread,
            1.5 times that; and in a probability. Steps that are ours to choose are shortened until they meet it.
        check: Whether to raise `NotInvariantError` for a model, or later parameter values, that can leave the box.
        observe: `{name: expression}`: more outputs, read like states.
        stop: A condition. A path is frozen when it first holds. A new symbol here or in `observe` is a parameter.
        backend: What compiles the code for `solve`: "numba", or "llvm" for the package's translator, which gives the
            same bits sooner. "auto" is numba, unless that would take over about two seconds.
        **options: The scheme's own; and for any scheme `fast`, which trades its seeded paths for speed.
    """
    solver = generate(
        sde,
        scheme,
        adapt=adapt,
        tolerance=tolerance,
        check=check,
        observe=observe,
        stop=stop,
        backend=backend,
        **options,
    )
    if isinstance(solver, FamilySolver) and solver._runner is not None:
        for program in solver._runner.programs.each:
            program.machine()
        caller_of(RUN_SWEEPS)
    else:
        solver._planner.programs.machine(solver._planner.controller.first_program())()
    return solver
