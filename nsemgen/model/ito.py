"""Reduce an SDE as the user wrote it to a `System`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.arguments import Bounds
from nsemgen.model.canonical import canonical, holds_rounding
from nsemgen.model.constraints import linear_form
from nsemgen.model.correlation import check_definite, mixing_factor
from nsemgen.model.inputs import Inputs, with_inputs
from nsemgen.model.rules import ABSORB, REFLECT, Rules
from nsemgen.model.system import System, faces_of, is_non_lipschitz, vanishes_on
from nsemgen.model.transitions import exact_transitions
from nsemgen.symbolic.algebra import in_order, is_zero
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.removable import filled
from nsemgen.symbolic.transitions import Event, Jump

Noise = dict[int, sp.Expr]  # one state's entries of g, by channel


def reduce_to_ito(
    domain: Mapping[sp.Symbol, Bounds],
    drift: sp.ImmutableMatrix,
    diffusion: sp.ImmutableMatrix,
    parameters: Sequence[sp.Symbol],
    time: sp.Symbol | None,
    correlation: sp.ImmutableMatrix | None,
    stratonovich: bool,
    boundary: Mapping[sp.Symbol, Rules],
    constraints: Sequence[sp.Basic],
    transitions: Sequence[Jump | Event],
    conserved: Sequence[sp.Expr],
    grain: Mapping[sp.Symbol, sp.Rational],
) -> tuple[System, sp.ImmutableMatrix]:
    """The system, and the factor L that was applied to its noise."""
    originals = _real_symbols(domain, [*parameters, *([] if time is None else [time])])
    symbols = {symbol.name: symbol for symbol in originals}
    states = tuple(symbols[x.name] for x in domain)
    clock = sp.Dummy("t", real=True) if time is None else symbols[time.name]

    inputs: Inputs = {}

    def exact(expr: sp.Expr, place: str) -> sp.Expr:
        if expr.is_Integer and abs(expr.p) < 2**53:
            return expr
        return filled(with_inputs(canonical(expr, symbols, place, states, clock), states, clock, place, inputs))

    rows = [{j: g for j, g in enumerate(row) if g is not sp.S.Zero} for row in diffusion.tolist()]
    f = [exact(expr, f"The drift of {x}") for x, expr in zip(states, drift, strict=True)]
    g = [
        _sparse({j: exact(e, f"The diffusion of {x}") for j, e in r.items()}) for x, r in zip(states, rows, strict=True)
    ]
    bounds = tuple(
        (
            low if low.is_infinite else exact(low, "A bound"),
            high if high.is_infinite else exact(high, "A bound"),
        )
        for low, high in domain.values()
    )
    mixing, mixed = sp.ImmutableSparseMatrix.eye(diffusion.cols), g
    if correlation is not None:
        correlation = correlation.applyfunc(lambda entry: canonical(entry, symbols, "The correlation"))
        if not correlation.free_symbols:
            check_definite(correlation, {})
        mixing = mixing_factor(correlation, _non_lipschitz_first(states, bounds, g, diffusion.cols))
        span = range(diffusion.cols)
        mixed = [_sparse({k: sp.Add(*(e * mixing[j, k] for j, e in row.items())) for k in span}) for row in g]
    if stratonovich:
        f = [filled(f_i + _ito_correction(row, states, g, correlation)) for f_i, row in zip(f, g, strict=True)]

    grains = {i: grain[x] for i, x in enumerate(domain) if x in grain}
    exact_ones, marks = exact_transitions(transitions, states, exact, grains)
    system = System(
        states=states,
        parameters=tuple(in_order(symbols[p.name] for p in parameters)),
        time=clock,
        bounds=bounds,
        float_bounds=tuple(
            (typed[0] if typed[0].is_Float else low, typed[1] if typed[1].is_Float else high)
            for typed, (low, high) in zip(domain.values(), bounds, strict=True)
        ),
        drift=tuple(f),
        noise=tuple(mixed),
        noise_sizes=tuple(tuple((own if len(own) == 1 else row).values()) for own, row in zip(g, mixed, strict=True)),
        channels=diffusion.cols,
        correlation=correlation,
        rounded=frozenset(
            i
            for i, pair in enumerate(domain.values())
            if any(map(holds_rounding, (drift[i], *rows[i].values(), *pair)))
        ),
        originals=originals,
        rules={
            (i, side): rule
            for i, x in enumerate(domain)
            for side, rule in zip((1, -1), boundary.get(x, (None, None)), strict=True)
            if rule
        },
        constraints=tuple(linear_form(exact(c.gts - c.lts, "A constraint"), states, clock, c) for c in constraints),
        transitions=exact_ones,
        conserved=tuple(exact(quantity, "A conserved quantity") for quantity in conserved),
        grain=grains,
        marks=marks,
        inputs=inputs,
    )
    _check_rules_beside_constraints(system)
    return system, system.for_user(sp.ImmutableMatrix(mixing) if correlation is not None else mixing)


def _check_rules_beside_constraints(system: System) -> None:
    """A rule changes the equation of one state. It must not thereby take a path through a constraint."""
    for face in (face for face in system.faces if face.rule in (REFLECT, ABSORB)):
        for constraint in (constraint for constraint in system.constraints if face.index in constraint.weights):
            pushes_out = face.side * constraint.side * constraint.weights[face.index] < 0
            drift, noise = system.equation_across(face)
            if pushes_out if face.rule == REFLECT else not vanishes_on([drift, *noise], face):
                raise ModelError(
                    f'The rule "{face.rule}" at {face} could take a path through the constraint {constraint}. '
                    'Use "soft" there, or leave that face to the equation.'
                )


def _sparse(row: Noise) -> Noise:
    return {j: g for j, g in row.items() if not is_zero(g)}


def _real_symbols(domain: Mapping[sp.Symbol, Bounds], others: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Symbol]:
    """A real symbol for each of the user's. One that is the width of the box is known to be positive."""
    widths = [(high - low).as_coeff_Mul() for low, high in domain.values()]
    positive = {symbol for factor, symbol in widths if factor > 0}
    return {sp.Symbol(s.name, **{"positive" if s in positive else "real": True}): s for s in (*domain, *others)}


def _non_lipschitz_first(
    states: Sequence[sp.Symbol], bounds: Sequence[Bounds], g: Sequence[Noise], channels: int
) -> list[int]:
    """The channels, led by those of states with square-root noise, whatever the order of the states."""
    faces = sorted(faces_of(states, bounds), key=lambda face: face.state.name)
    first = [j for face in faces if is_non_lipschitz(list(g[face.index].values()), face) for j in g[face.index]]
    return list(dict.fromkeys([*first, *range(channels)]))


def _ito_correction(
    row: Noise, states: Sequence[sp.Symbol], g: Sequence[Noise], correlation: sp.ImmutableMatrix | None
) -> sp.Expr:
    """½ Σ_jkl R_jl g_kl ∂g_ij/∂x_k, for the row i."""
    terms = [
        (int(j == l) if correlation is None else correlation[j, l]) * g_kl * derivative(g_ij, x)
        for j, g_ij in row.items()
        for x, other in zip(states, g, strict=True)
        if x in g_ij.free_symbols
        for l, g_kl in other.items()
    ]
    return sp.Add(*terms) / 2
