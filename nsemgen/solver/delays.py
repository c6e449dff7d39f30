"""Plan a run of a model with delays: check its history, and find a grid that suits the delays."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.ensemble.grid import Grid, grid_through, make_grid, time_slack
from nsemgen.ensemble.history import History
from nsemgen.errors import ModelError
from nsemgen.model.canonical import canonical
from nsemgen.model.inputs import read_history
from nsemgen.model.outputs import Outputs
from nsemgen.model.sde import SDE
from nsemgen.model.system import System
from nsemgen.reading.keywords import read_formula
from nsemgen.results.solution import Solution
from nsemgen.symbolic.display import text
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.table import Reading

_MOST_FITTING = 8  # times the steps, which a grid may take in order to divide the delays
_MOST_LENGTHS = 64  # distinct delays that it tries to divide
_MOST_STEPS = 10**9  # that a short delay may force
_CHECKED_VALUES = 2**20  # of a formula, against the box


def history_formulas(sde: SDE, outputs: Outputs, given: Any) -> dict[str, sp.Expr]:
    """The model's own history and the run's, in the system's symbols."""
    system = outputs.model
    clock, names = sde.time or sp.Symbol("t"), [x.name for x in system.states]

    def parsed(name: Any, value: Any) -> Any:
        place = f"The history of {name}"
        return read_formula(value, place, names, outputs.parameters, clock.name) if isinstance(value, str) else value

    given = {k: parsed(k, v) for k, v in given.items()} if isinstance(given, Mapping) else parsed(names[0], given)
    symbols, found = {clock.name: system.time, **outputs.parameters}, {}
    for name, formula in {**sde.history, **read_history(given, sde.state, clock)}.items():
        for unknown in sorted({s.name for s in formula.free_symbols} - symbols.keys()):
            raise ModelError(f"The history of {name} holds {unknown}, which is neither the time nor a parameter.")
        found[name] = canonical(formula, symbols, f"The history of {name}")
    return found


def history_of(outputs: Outputs, formulas: Mapping[str, sp.Expr], values: Values, sampled_at: float) -> History:
    """With its delays checked."""
    system, lengths = outputs.system, []
    for symbol, each in system.inputs.items():
        lengths.append(length := np.ravel(evaluate(each.delay, values)))
        if not ((length >= 0) & (length < math.inf)).all():
            worst = length[np.argmin(np.where(length < math.inf, length, -1))]
            raise ModelError(f"The delay of {symbol.name} is {worst:g}, but a delay must be finite and not negative.")
    states = sorted({each.state for each in system.inputs.values()})
    return History(
        states=tuple(states),
        slots=tuple(states.index(each.state) for each in system.inputs.values()),
        delays=tuple(each.delay for each in system.inputs.values()),
        formulas=tuple(formulas.get(system.states[i].name) for i in states),
        time=system.time,
        parameters=tuple(outputs.parameters.values()),
        lengths=tuple(np.unique(np.concatenate(lengths)).tolist()),
        sampled_at=sampled_at,
    )


def check_history(history: History, system: System, values: Values, t0: float) -> None:
    """Refuse a formula that does not reach back far enough, or that leaves the box."""
    paths = max(np.size(value) for value in (0, *values.values()))
    for slot, (i, formula) in enumerate(zip(history.states, history.formulas, strict=True)):
        if formula is None:
            continue
        name, delays = (
            system.states[i].name,
            (d for d, k in zip(history.delays, history.slots, strict=True) if k == slot),
        )
        reach = max(float(np.max(evaluate(delay, values))) for delay in delays)
        times = np.linspace(t0 - reach, np.nextafter(t0, -math.inf), min(max(_CHECKED_VALUES // paths, 17), 4097))
        point = {**values, system.time: times[:, None]}
        for reading in formula.atoms(Reading):
            asked, (first, last) = evaluate(reading.args[1], point), reading.args[0].times[[0, -1]]
            if np.min(asked) < first - (slack := 1e-9 * (last - first)) or np.max(asked) > last + slack:
                raise ModelError(
                    f"The history of {name} is too short: its table covers {first:g} to {last:g}, and the delay needs "
                    f"{np.min(asked):g} to {round(float(np.max(asked)), 12) + 0:g}."
                )
        found, low, high = np.broadcast_arrays(
            times[:, None], *(evaluate(e, point) for e in (formula, *system.float_bounds[i]))
        )[1:]
        if (wrong := ~((low <= found) & (found <= high) & np.isfinite(found))).any():
            k = np.unravel_index(wrong.argmax(), wrong.shape)
            fault = f"is outside the box [{low[k]:g}, {high[k]:g}]" if np.isfinite(found[k]) else "is not finite"
            raise ModelError(
                f"The history of {name}, {text(formula)}, {fault}: it is {found[k]:g} at t = {times[k[0]]:g}."
            )


def going_on(history: History, earlier: Solution, names: Sequence[str], t0: float) -> History:
    """With the past of an earlier run."""
    past, wanted = earlier._past, [names[i] for i in history.states]
    if past is None or not set(wanted) <= set(past.names):
        name = next(name for name in wanted if past is None or name not in past.names)
        raise ModelError(f"This solution did not keep the past of {name}, which it did not delay. Give history=.")
    if past.times[0] > t0 - history.longest + time_slack(t0 - history.longest, t0, history.longest):
        raise ModelError(
            f"The past of this solution is too short: it reaches back {t0 - past.times[0]:g}, and the longest delay "
            f"is {history.longest:g}. Make the first run with that delay, or give history=."
        )
    values = past.values if tuple(wanted) == past.names else past.values[:, [*map(past.names.index, wanted)]]
    return replace(history, record=(past.times, values), columns=np.arange(earlier.paths))


def common_step(lengths: Sequence[float], least: float) -> float | None:
    """The longest step that divides them all, unless that is under `least`."""
    if len(lengths := sorted({length for length in lengths if length > 0})) > _MOST_LENGTHS or not lengths:
        return None
    most = max(int(lengths[0] / least * (1 + 1e-9)), 1)
    ratios = [Fraction(length / lengths[0]).limit_denominator(most) for length in lengths]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    is_exact = all(
        abs(ratio * lengths[0] - length) <= 1e-12 * length for ratio, length in zip(ratios, lengths, strict=True)
    )
    return lengths[0] / parts if is_exact and parts <= most else None


def step_that_fits(history: History, longest: float, also: Sequence[float] = ()) -> float | None:
    """One of at most `longest` that divides the delays and some other lengths; None if it would be far shorter."""
    longest = min(longest, history.shortest)
    step = common_step([*history.lengths, *also], longest / _MOST_FITTING)
    return step and step / math.ceil(step / longest * (1 - 1e-9))


def grid_for(history: History, grid: Grid, is_free: bool, must_land: bool) -> Grid:
    """One with the same saved times, and no step longer than a delay. If the steps are ours, they divide the delays.

    Interpolation smooths the noise of the past, and a kink between two points of the grid costs an order.
    """
    span, saves = (grid.t0, grid.t1), grid.times() if grid.saves <= _MOST_STEPS else None
    if (grid.t1 - grid.t0) / history.shortest > _MOST_STEPS:
        raise ModelError(
            f"No step may be longer than the delay of {history.shortest:g}, so this run would take over "
            f"{_MOST_STEPS:.0e} steps. If that delay hardly matters, set it to 0."
        )
    parts = math.ceil(grid.h / history.shortest * (1 - 1e-9)) or 1
    if not is_free:
        return grid.refined(parts)
    if grid.knots is not None:
        step = step_that_fits(history, grid.h, np.unique(np.diff(grid.knots).round(12)).tolist())
        return grid.refined(round(grid.h / step) if step else parts)
    if step := step_that_fits(history, grid.h, [grid.h]):
        return grid.refined(round(grid.h / step))
    step = step_that_fits(history, grid.h) or history.shortest / math.ceil(history.shortest / grid.h)
    if must_land:
        knotted = grid_through(span, saves)
        return replace(knotted.refined(math.ceil(knotted.h / step)), steps_before=grid.steps_before)
    return replace(make_grid(span, step, saves), steps_before=grid.steps_before)
