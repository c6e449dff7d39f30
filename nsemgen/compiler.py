"""The whole pipeline, from a model to a solver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import sympy as sp

from nsemgen.analysis.certificate import analyze
from nsemgen.codegen import loading
from nsemgen.codegen.backends import read_backend
from nsemgen.codegen.render import Generated, render
from nsemgen.codegen.spelling import is_reserved
from nsemgen.codegen.stepper import is_reserved_in_step, render_step
from nsemgen.errors import ModelError
from nsemgen.forking import undisturbed
from nsemgen.ir.barriers.stop import stop_paths
from nsemgen.ir.features.conserving import keep_conserved
from nsemgen.ir.features.exit_counts import keep_books
from nsemgen.ir.features.extremes import track_extremes
from nsemgen.ir.features.gillespie import EXACT, exact_program, is_pure_jump
from nsemgen.ir.features.network import network_program
from nsemgen.ir.features.outputs import hide_states, observe_outputs
from nsemgen.ir.features.prepare_system import with_hazard, with_totals, without_ruled_faces
from nsemgen.ir.features.reflection import reflect_paths
from nsemgen.ir.features.roughness import mark_rough_steps
from nsemgen.ir.features.totals import drop_totals
from nsemgen.ir.features.triggers import warn_of_unwatched
from nsemgen.ir.features.warning_counts import watch_tables
from nsemgen.ir.passes.check_types import check_types
from nsemgen.ir.passes.cse import remove_repeats
from nsemgen.ir.passes.hoist import hoist
from nsemgen.ir.passes.name_values import name_values
from nsemgen.ir.passes.one_path import drop_copies, is_brief, take_increments
from nsemgen.ir.passes.prune import prune
from nsemgen.ir.passes.roll_loops import may_roll, roll
from nsemgen.ir.passes.schedule import schedule
from nsemgen.ir.passes.share_exp import share_exponentials
from nsemgen.ir.program import Program
from nsemgen.ir.step import DEFAULT_TOLERANCE
from nsemgen.kernels.abi.layout import RUNG_SECTIONS
from nsemgen.model.rules import SOFT
from nsemgen.model.sde import SDE, equation_lines, system_of
from nsemgen.model.system import System
from nsemgen.schemes import DEFAULT_SCHEME, confining, find
from nsemgen.schemes.base import Scheme, trace
from nsemgen.schemes.matched import Matched
from nsemgen.solver.ladder_code import LadderCode
from nsemgen.solver.outputs import Outputs
from nsemgen.solver.parameters import Guard
from nsemgen.solver.planning import Planner
from nsemgen.solver.solver import Solver


def translate(scheme: Scheme, system: System, outputs: Outputs, stiff: bool = False) -> Program:
    """A scheme's step, through every pass. `system` is the scheme's, without any totals.

    With `stiff`, it is the ladder that the kernel tries where that step is rough and stiff.
    """
    model, parameters = system.source or system, list(outputs.parameters.values())
    shown = len(model.states) - len(outputs.tracked)
    only_jumps = is_pure_jump(model, outputs.stop, [each.argument for each in outputs.tracked if each.side])
    is_plain = only_jumps and scheme.checked and not (outputs.tracked or outputs.readings or outputs.held_readings)
    if is_plain and (network := network_program(model, outputs.stop, scheme.counters, parameters)):
        program = network
    elif only_jumps:
        program = exact_program(model, outputs.stop, scheme.counters, parameters, scheme.checked)
        program = track_extremes(program, outputs.tracked)
        program = watch_tables(program, outputs.held_readings)
    else:
        program = _trace_ladder(scheme, parameters) if stiff else trace(scheme, parameters)
        program = keep_conserved(drop_totals(program, system))
        program = reflect_paths(program)
        program = track_extremes(program, outputs.tracked)
        program = watch_tables(program, outputs.held_readings)
        program = stop_paths(program, outputs.stop)
        program = mark_rough_steps(program, shown)
        program = keep_books(program)
    program = hide_states(program, shown, outputs.tracked)
    program = observe_outputs(program, outputs.observe)
    if stiff:  # the explicit step's code acts at barriers and saves
        program = replace(program, sections={name: program.sections[name] for name in ("step", *RUNG_SECTIONS)})
    program = prune(check_types(program))
    if may_roll(program):  # there is far less to name afterwards
        program = name_values(roll(prune(hoist(program))), is_reserved)
    else:
        program = prune(hoist(name_values(program, is_reserved)))
    program = share_exponentials(program)
    return remove_repeats(program)


def _trace_ladder(scheme: Scheme, parameters: Sequence[sp.Symbol]) -> Program:
    assert isinstance(scheme, Matched)
    advance, completed = scheme.ladder()
    return completed(trace(scheme, parameters, advance=advance))


@undisturbed()
def write_ladder(scheme: Scheme, system: System, outputs: Outputs, about: Sequence[str], backend: str) -> Generated:
    """The source for stiff steps."""
    return render(schedule(translate(scheme, system, outputs, stiff=True)), about, backend)


@undisturbed()
def write_step(scheme: Scheme, system: System, outputs: Outputs, settings: Sequence[str], about: Sequence[str]) -> str:
    """The source of `Solver.step`: the same scheme, through the passes that one whole step needs."""
    model = system.source or system
    for what, has_it in (
        ("a functional of the path", outputs.tracked),
        ("jumps or events", model.transitions),
        ("a face that reflects or absorbs", set(model.rules.values()) - {SOFT}),
    ):
        if has_it:
            raise ModelError(f"There is no step for a model with {what}: it needs more than dW can tell. Use solve.")
    program = drop_totals(trace(scheme, list(outputs.parameters.values()), for_one_path=True), system)
    program = take_increments(keep_books(check_types(keep_conserved(program))), settings)
    program = name_values(drop_copies(prune(program)), is_reserved_in_step)
    return render_step(program if is_brief(program) else drop_copies(remove_repeats(program)), about)


@undisturbed()
def generate(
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
    """All of `compile` but the machine code, which the solver then makes at its first run."""
    system = system_of(sde)
    kind, outputs = find(scheme), Outputs(system, sde.outputs, observe, stop)
    shared = ("adapt", adapt, True), ("tolerance", tolerance, DEFAULT_TOLERANCE), ("backend", backend, "auto")
    for name, value, default in shared:
        if name in kind.options and (type(value) is not type(default) or value != default):  # other schemes ignore it
            options[name] = value
    chosen = read_backend("auto" if "backend" in kind.options else backend)
    if SOFT in system.rules.values() and not kind.confines:
        raise ModelError(f'The rule "{SOFT}" needs a scheme that fits the noise to the box: {confining()}.')
    stepped = with_hazard(without_ruled_faces(outputs.system))
    method = kind(with_totals(stepped) if kind.confines else stepped, options, checked=check)
    guard = Guard(analyze(sde), method)
    guard.judge(guard.certificate)
    method.study(guard.certificate)
    warn_of_unwatched(outputs.system, outputs.stop)

    program = translate(method, stepped, outputs)
    about = ["Model:", *(f"    {line}" for line in equation_lines(sde))]
    stepping = [f'Scheme "{method.name}": {method.formula}', f"Guarantee: {method.guarantee}"]
    about += [f"Step: {EXACT}"] if program.is_exact else stepping
    keywords = {"check": check, "observe": outputs.given_observe, "stop": stop, "backend": backend} | options
    recipe = partial(generate, sde, scheme, **keywords)
    ladder = None
    if program.rows.stiffness:
        ladder = LadderCode(partial(write_ladder, method, stepped, outputs, about, chosen), recipe)
    planner = Planner(guard, outputs, render(schedule(program), about, chosen), program.settings, ladder)
    return Solver(planner, recipe, partial(write_step, method, stepped, outputs, program.settings, about))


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
        tolerance: How much the drift may change within a step, as a share of the state.
        check: Whether to raise `NotInvariantError` for a model, or later parameter values, that can leave the box.
        observe: `{name: expression}`: more outputs, read like states.
        stop: A condition. A path is frozen when it first holds.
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
    loading.machine(solver.source, solver.backend)
    return solver
