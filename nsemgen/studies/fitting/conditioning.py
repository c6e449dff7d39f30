"""A state that is observed exactly, beside hidden ones: given their path, its next value is normal.

So particles carry its mean and its variance in its place, and are weighted by that normal density. This is
Rao-Blackwellisation. It needs a state that is linear in itself, perhaps in logs, and that no hidden state depends on.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.model.sde import SDE
from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.laws import EXACT, Law
from nsemgen.studies.fitting.method import UnsuitedError
from nsemgen.studies.fitting.model import Model
from nsemgen.studies.fitting.schedule import Schedule
from nsemgen.symbolic.algebra import expanded, factored, is_zero
from nsemgen.symbolic.calculus import derivative, is_affine
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.transitions import Jump

Noise = dict[int, sp.Expr]


class Conditioned(NamedTuple):
    """In `model`, each state in `observed` is its own mean, and a state for its variance follows the others."""

    model: Model
    observed: list[int]
    logged: list[int]
    columns: list[int]  # that show the observed states


def exactly_observed(model: Model) -> list[int]:
    """The columns that no particle could match."""
    moving = {x for i, x in enumerate(model.system.states) if i not in model.system.counts}
    return [k for k, law in enumerate(model.laws) if law.kind == EXACT and law.free_symbols & moving]


def in_logs(change: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """What a jump of x does to its logarithm."""
    return sp.expand_log(sp.log(sp.powsimp(expanded(1 + change / x))), force=True)


def _dot(a: Noise, b: Noise) -> sp.Expr:
    return factored(expanded(sp.Add(*(a[j] * b[j] for j in a.keys() & b.keys()))))


def _less(noise: Noise, others: list[Noise]) -> Noise:
    """What is left beside some noises that are orthogonal to each other."""
    for other in others:
        share = factored(_dot(noise, other) / _dot(other, other))
        noise = {j: factored(noise.get(j, 0) - share * other.get(j, 0)) for j in noise.keys() | other.keys()}
    return {j: g for j, g in noise.items() if not is_zero(g)}


def _refuse(model: Model, k: int, cause: str) -> UnsuitedError:
    law = model.laws[k]
    return UnsuitedError(
        f"no particle would match {model.columns[k]} exactly, and {cause}. Give it a law, such as normal({law}, tau)"
    )


def _linear_form(model: Model, i: int, others: set[sp.Symbol]) -> tuple[sp.Expr, Noise, list[sp.Expr], bool]:
    """The drift, the noise and the jumps of a state or of its logarithm, and whether it is the latter."""
    system, x = model.system, model.system.states[i]
    own = {system.originals[s]: s for s in system.originals}
    jumps = [sp.S(jump.changes.get(model.sde.state[i], 0)).xreplace(own) for jump in model.sde.jumps]
    noise = {j: factored(g / x) for j, g in system.noise[i].items()}
    drift = expanded(system.drift[i] / x).xreplace({sp.log(x): (log := sp.Dummy())}) - _dot(noise, noise) / 2
    forms = [] if system.faces_at(i) else [(system.drift[i], dict(system.noise[i]), jumps, False)]
    if (
        not drift.has(x)
        and system.bounds[i] in ((0, sp.oo), (-sp.oo, sp.oo))
        and i not in (*model.counters, *model.doses)
    ):
        forms.append((drift.xreplace({log: x}), noise, [in_logs(change, x) for change in jumps], True))
    for form in forms:
        if (
            is_affine(form[0], x)
            and not sp.Tuple(*form[1].values(), *form[2]).has(x, *others)
            and not form[0].has(*others)
        ):
            return form
    raise _refuse(model, model.shown[i], f"{x.name} is not linear with noise that only hidden states set")


def conditioned(model: Model) -> Conditioned:
    """The model that the particles follow."""
    system, sde, columns, user = model.system, model.sde, exactly_observed(model), model.system.for_user
    observed = [i for i, k in model.shown.items() if k in columns]
    seen, hidden = {system.states[i] for i in observed}, [i for i in range(len(model.names)) if i not in observed]
    rest = [e for i in hidden for e in (system.drift[i], *system.noise[i].values())]
    rest += [e for k, law in enumerate(model.laws) if k not in columns for e in law.args]
    rest += [
        e for each in system.transitions for i, e in ((-1, each.trigger), *each.after.items()) if i not in observed
    ]
    is_tied = any(face.rule for face in system.faces if face.index in observed) or system.constraints
    if len(observed) < len(columns) or sp.Tuple(*rest).has(*seen) or is_tied:
        raise _refuse(model, columns[0], "the rest of the model depends on it")
    if system.inputs:
        raise _refuse(model, columns[0], "the model has a delay")
    if any(i in event.after for event in system.events for i in observed):
        raise _refuse(model, columns[0], "an event changes it")
    basis: list[Noise] = []
    for i in (i for i in hidden if any(system.noise[i].keys() & system.noise[k].keys() for k in observed)):
        basis += filter(None, [_less(dict(system.noise[i]), basis)])
    states, drift, noise = [*map(user, system.states)], [*map(user, system.drift)], [dict(row) for row in system.noise]
    jumps, laws, starts = [dict(jump.changes) for jump in sde.jumps], list(model.laws), list(model.start)
    domain, logged, private = dict(sde.domain), list[int](), list[Noise]()
    for i in observed:
        x, k = system.states[i], model.shown[i]
        f, g, changes, is_log = _linear_form(model, i, seen - {x})
        own = _less(g, basis)
        is_shared = any(_dot(own, other) != 0 for other in (*private, *(dict(system.noise[j]) for j in hidden)))
        if not own or is_shared:
            raise _refuse(model, k, f"{x.name} has no noise of its own")
        mean, variance = sp.Symbol(x.name), sp.Symbol(f"the variance of {x.name}")
        for jump, change in zip(jumps, changes, strict=True):
            jump.pop(states[i], None)
            jump.update({mean: user(change)} if change != 0 else {})
        del domain[states[i]]
        states[i], drift[i] = mean, user(f.xreplace({x: (stand_in := sp.Dummy())})).xreplace({stand_in: mean})
        noise[i] = {j: factored(g.get(j, 0) - own.get(j, 0)) for j in g.keys() | own.keys()}
        states, drift = [*states, variance], [*drift, user(2 * derivative(f, x)) * variance + user(_dot(own, own))]
        laws[k], (starts[i], spread) = Law("normal", (mean, sp.sqrt(sp.Max(variance, 0)))), _start(model, i, is_log)
        noise, starts, logged, private = [*noise, {}], [*starts, spread], logged + [i] * is_log, [*private, own]
    inner = SDE(
        states, drift, [[user(sp.S(row.get(j, 0))) for j in range(system.channels)] for row in noise], domain=domain,
        time=sde.time, boundary=dict(sde.boundary), events=sde.events, grain=dict(sde.grain),
        jumps=[Jump(jump.rate, changes) for jump, changes in zip(sde.jumps, jumps, strict=True)],
    )  # fmt: skip
    used = {s.name for law in filter(None, (*laws, *starts)) for s in law.free_symbols} | {
        p.name for p in inner.parameters
    }
    roles = model.roles._replace(covariates=tuple(name for name in model.covariates if name in used))
    x0 = tuple((x.name, law or Law(EXACT, (sp.S.Zero,))) for x, law in zip(states, starts, strict=True))
    followed = Model(inner, tuple(zip(model.columns, laws, strict=True)), x0, roles)
    return Conditioned(followed, observed, logged, [model.shown[i] for i in observed])


def _start(model: Model, i: int, is_log: bool) -> tuple[Law | None, Law]:
    """The mean and the variance at the start."""
    law = model.start[i]
    if law is None or law.kind == EXACT:
        return law and Law(EXACT, (sp.log(law.args[0]) if is_log else law.args[0],)), Law(EXACT, (sp.S.Zero,))
    if law.kind != ("lognormal" if is_log else "normal"):
        raise _refuse(model, model.shown[i], f"its start has the law {law.kind}")
    return Law(EXACT, law.args[:1]), Law(EXACT, (law.args[1] ** 2,))


def conditioned_rows(found: Conditioned, model: Model, series: Series) -> tuple[Series, Schedule, np.ndarray]:
    """The data in those terms; a schedule that sets each mean to its value; and what the logarithms add to each row."""
    values, shifts = series.values.copy(), np.zeros(len(series.times))
    for k in (model.shown[i] for i in found.logged):
        if (values[:, k] <= 0).any():
            raise _refuse(model, k, "it is not always positive")
        values[:, k] = np.log(values[:, k])
    schedule = Schedule(found.model, replace(series, values=values.copy()))
    for variance, i in enumerate(found.observed, len(model.names)):
        k, start = model.shown[i], model.start[i]
        is_seen = ~np.isnan(values[:, k])
        schedule.add[is_seen, i] += schedule.keep[is_seen, i] * values[is_seen, k]
        schedule.keep[is_seen, i] = 0
        schedule.keep[:, variance] = schedule.keep[:, i]
        if start is None or start.kind == EXACT:  # a value at the start is given, and has no density
            values[series.firsts[series.since[series.firsts] == series.times[series.firsts]], k] = np.nan
        shifts -= np.nan_to_num(values[:, k]) * (i in found.logged)
    return replace(series, values=values), schedule, shifts


def own_paths(
    found: Conditioned,
    paths: np.ndarray,
    schedule: Schedule,
    series: Series,
    rows: range,
    values: Values,
    generator: np.random.Generator,
) -> np.ndarray:
    """The model's own states, from those of the particles. Where a value is missing, it is drawn given the next."""
    system, n, times = found.model.system, paths.shape[1] - len(found.observed), series.times[rows]
    point = dict(schedule.at(schedule.held[rows][None], values))
    point |= {system.time: times[:, None], **dict(zip(system.states, paths.transpose(1, 0, 2), strict=True))}
    own = paths[:, :n].copy()
    for k, i in enumerate(found.observed):
        seen, means, variances = series.values[rows, found.columns[k]], paths[:, i], np.maximum(paths[:, n + k], 0)
        slopes = np.broadcast_to(evaluate(derivative(system.drift[i], system.states[i]), point), means.shape)
        own[:, i] = (np.log(seen) if i in found.logged else seen)[:, None]
        for r in np.flatnonzero(np.isnan(seen))[::-1]:
            mean, variance = means[r], variances[r]
            if r + 1 < len(rows):
                growth = schedule.keep[rows[r], i] * np.exp((slopes[r] + slopes[r + 1]) / 2 * (times[r + 1] - times[r]))
                gain = growth * variance / np.maximum(variances[r + 1], 1e-300)
                mean, variance = mean + gain * (own[r + 1, i] - means[r + 1]), variance * (1 - gain * growth)
            own[r, i] = mean + np.sqrt(np.maximum(variance, 0)) * generator.standard_normal(len(mean))
    own[:, found.logged] = np.exp(own[:, found.logged])
    return own
