"""What the matched scheme needs to know of a model: its components, its flows, and which states each channel moves."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.faces.conservation import Law
from nsemgen.model.system import Face, System, is_non_lipschitz
from nsemgen.schemes.rates import Rates
from nsemgen.symbolic.algebra import coefficients, factored, is_zero, split_factor, symbols_in
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.limits import value_at


@dataclass(frozen=True, eq=False)
class Flow:
    """A part of the drift, or of one channel's noise, that moves each of some states by its weight times `amount`.

    The weights hold no state. A flow keeps every conservation law by itself, so it may be scaled by itself.
    """

    amount: sp.Expr
    weights: Mapping[int, sp.Expr]

    @property
    def first(self) -> int:
        """The first state that it moves."""
        return next(iter(self.weights))


def flows_in(entries: Mapping[int, sp.Expr], variables: Collection[sp.Symbol]) -> list[Flow]:
    """The fewest flows that make up a group's entries of f, or of one column of g."""
    entries = {i: entry for i, entry in entries.items() if entry != 0}
    if len(entries) <= 1:
        return [Flow(entry, {i: sp.S.One}) for i, entry in entries.items()]
    core = split_factor(next(iter(entries.values())), variables)[1]
    weights = {i: ratio_of(entry, core, variables) for i, entry in entries.items()}
    if None not in weights.values():
        return [Flow(core, weights)]

    columns: dict[sp.Expr, dict[int, sp.Expr]] = {}
    for i, entry in entries.items():
        for shape, coefficient in coefficients(entry, variables).items():
            columns.setdefault(shape, {})[i] = coefficient
    # Terms that move the states in one direction, as the two ways of a reaction do, are one flow.
    directions: dict[tuple[tuple[int, sp.Expr], ...], list[sp.Expr]] = {}
    for shape, column in columns.items():
        lead = next(iter(column.values()))
        directions.setdefault(tuple((i, factored(c / lead)) for i, c in column.items()), []).append(shape)
    return [
        Flow(shapes[0], columns[shapes[0]])
        if len(shapes) == 1
        else Flow(sp.Add(*(columns[shape][direction[0][0]] * shape for shape in shapes)), dict(direction))
        for direction, shapes in directions.items()
    ]


def ratio_of(a: sp.Expr, b: sp.Expr, variables: Collection[sp.Symbol]) -> sp.Expr | None:
    """a/b, if that holds none of the variables."""
    if {s for s in a.free_symbols if s in variables} != {s for s in b.free_symbols if s in variables}:
        return None
    for ratio in (a / b, factored(a / b)):
        if not any(symbol in variables for symbol in ratio.free_symbols):
            return ratio
    return None


class Structure:
    """All of it comes from the formulas alone."""

    def __init__(self, system: System, checked: bool) -> None:
        self.system, self.rates = system, Rates(system, checked)
        self.groups = Analysis.of(system).groups
        self.group_of = {i: group for group in self.groups for i in group}
        self._index = {x: i for i, x in enumerate(system.states)}
        self._may_land: dict[Face, bool] = {}

    def held(self, *expressions: sp.Basic) -> list[int]:
        """The states that the expressions depend on."""
        return sorted({self._index[s] for expr in expressions for s in symbols_in(expr) if s in self._index})

    def gradient(self, expr: sp.Expr, among: Collection[int] | None = None) -> dict[int, sp.Expr]:
        """The derivatives by the states, or by some of them, without their zeros."""
        slopes = {k: derivative(expr, self.system.states[k]) for k in self.held(expr) if among is None or k in among}
        return {k: slope for k, slope in slopes.items() if slope != 0}

    def along(self, expr: sp.Expr, direction: Mapping[int, sp.Expr]) -> sp.Expr:
        """The derivative along a vector."""
        return sp.Add(*(direction[k] * slope for k, slope in self.gradient(expr, direction).items()))

    def hessian(self, expr: sp.Expr, among: Collection[int]) -> dict[tuple[int, int], sp.Expr]:
        """The second derivatives by some of the states, without their zeros."""
        slopes = self.gradient(expr, among).items()
        return {(k, l): bend for k, slope in slopes for l, bend in self.gradient(slope, among).items()}

    @cached_property
    def jacobian(self) -> list[dict[int, sp.Expr]]:
        """∂f_i/∂x_k at [i][k]. A state's own comes first, so that like equations give like code."""
        rows = map(self.gradient, self.system.drift)
        return [({i: row[i]} if i in row else {}) | row for i, row in enumerate(rows)]

    @cached_property
    def driven_by(self) -> list[list[int]]:
        """For each state, those whose drift depends on it."""
        found: list[list[int]] = [[] for _ in self.system.states]
        for i, f in enumerate(self.system.drift):
            for k in self.held(f):
                found[k].append(i)
        return found

    @cached_property
    def component_of(self) -> dict[int, list[int]]:
        """The strongly connected components of two or more states, through the drift or a conservation law."""
        states = range(len(self.system.states))
        edges = [(i, k) for i in states for k in self.held(self.system.drift[i])]
        edges += [(group[k - 1], i) for group in self.groups for k, i in enumerate(group)]
        return {
            i: component
            for component in strongly_connected_components((states, edges))
            if len(component) > 1
            for i in component
        }

    @property
    def looped(self) -> Collection[int]:
        """The states that are in a component."""
        return self.component_of.keys()

    @cached_property
    def turning(self) -> dict[int, None]:
        """The states of the components that may oscillate, and whose slopes cost little: pairs, and linear components.

        None is tied by a law.
        """

        def may_turn(component: list[int]) -> bool:
            slopes = {(i, k): slope for i in component for k, slope in self.jacobian[i].items() if k in component}
            if any(len(self.group_of[i]) > 1 for i in component) or (
                len(component) > 2 and self.held(*slopes.values())
            ):
                return False
            products = (z * slopes[k, i] for (i, k), z in slopes.items() if i < k and (k, i) in slopes)
            return any(self.rates.sign(product) not in (0, 1) for product in products)

        components = {component[0]: component for component in self.component_of.values()}
        return dict.fromkeys(i for component in components.values() if may_turn(component) for i in component)

    def laws_of(self, group: list[int]) -> list[Law]:
        """The laws that tie a group, with those that define its totals. Some may follow from the others."""
        totals = enumerate(self.system.totals, len(self.system.states) - len(self.system.totals))
        laws = [*Analysis.of(self.system).laws, *({k: -sp.S.One, **total.weights} for k, total in totals)]
        return [law for law in laws if next(iter(law)) in group]

    def has_total(self, i: int) -> bool:
        """Whether a state's group holds a constraint's total. Only the sum of its flows keeps to the faces."""
        return self.group_of[i][-1] >= len(self.system.states) - len(self.system.totals)

    def flows(self, group: list[int]) -> list[Flow]:
        """The flows of a group's drift."""
        return flows_in({i: self.system.drift[i] for i in group}, self.system.variables)

    @cached_property
    def columns(self) -> list[dict[int, sp.Expr]]:
        """For each channel, the entries of g that are not zero."""
        found: list[dict[int, sp.Expr]] = [{} for _ in range(self.system.channels)]
        for i, row in enumerate(self.system.noise):
            for j, g in row.items():
                found[j][i] = g
        return found

    @cached_property
    def movers(self) -> list[list[list[Flow]]]:
        """For each channel, and each group that it moves, the flows of that noise."""
        return [
            [
                flows_in({i: column[i] for i in self.group_of[leader] if i in column}, self.system.variables)
                for leader in dict.fromkeys(self.group_of[i][0] for i in column)
            ]
            for column in self.columns
        ]

    def is_non_lipschitz(self, face: Face) -> bool:
        """Whether a face's state has square-root noise there."""
        return face in self._non_lipschitz_faces

    @cached_property
    def _non_lipschitz_faces(self) -> set[Face]:
        return {face for face in self.system.faces if is_non_lipschitz(self.system.noise_sizes[face.index], face)}

    def may_land(self, face: Face) -> bool:
        """Whether paths may be put on a face: its noise can take them there, and f and g are finite there."""
        if face not in self._may_land:
            held = (expr for _, expr in self.system.coefficients if face.state in symbols_in(expr))
            values = (value_at(expr, face.state, face.bound, face.side) for expr in held)
            self._may_land[face] = self.is_non_lipschitz(face) and all(value is not None for value in values)
        return self._may_land[face]

    def has_non_lipschitz_noise(self, states: Iterable[int]) -> bool:
        """Whether any of these states has square-root noise at a face."""
        return any(self.is_non_lipschitz(face) for i in states for face in self.system.faces_at(i))

    def has_inflow_at_non_lipschitz_face(self, states: Iterable[int]) -> bool:
        """Whether the drift takes any of them off a face at which it has square-root noise."""
        faces = (face for i in states for face in self.system.faces_at(i))
        return any(self.is_non_lipschitz(face) and self.system.inflow_at(face) != 0 for face in faces)

    @cached_property
    def channel_order(self) -> list[int]:
        """A channel comes after those that move a state, of another group, on which its noise depends.

        Where that leaves a choice, those of states with square-root noise come first.
        """
        noise = self.system.noise
        channels = sorted(
            (j for j, column in enumerate(self.columns) if column),
            key=lambda j: not self.has_non_lipschitz_noise(self.columns[j]),
        )
        places = {j: place for place, j in enumerate(channels)}
        edges = [
            (j, earlier)
            for j in channels
            for i, g in self.columns[j].items()
            for k in self.held(g)
            if k not in self.group_of[i]
            for earlier in noise[k]
        ]
        return [
            j for part in strongly_connected_components((channels, edges)) for j in sorted(part, key=places.__getitem__)
        ]

    @cached_property
    def turn(self) -> dict[int, int]:
        """The place of each channel in that order."""
        return {j: place for place, j in enumerate(self.channel_order)}

    def change(self, j: int, k: int, own: bool | None = None) -> dict[int, sp.Expr]:
        """How channel j's increment changes channel k's noise: in all, through each state's `own` group, or not."""
        found = {}
        for i, g in self.columns[k].items():
            group = self.group_of[i]
            moved = {l: self.columns[j][l] for l in self.held(g) if l in self.columns[j] and own in (None, l in group)}
            found[i] = self.along(g, moved) if moved else sp.S.Zero
        return {i: value for i, value in found.items() if value != 0}

    def commute(self, j: int, k: int) -> bool:
        """Whether the order of two channels' noise increments does not matter."""
        return are_equal(self.change(j, k), self.change(k, j))

    def is_apart(self, i: int) -> bool:
        """Whether a state's equation holds no other state, and no other equation holds it."""
        return i not in self._entangled

    @cached_property
    def _entangled(self) -> set[int]:
        system = self.system
        held = [{i, *self.held(f, *system.noise[i].values())} for i, f in enumerate(system.drift)]
        return {k for states in held if len(states) > 1 for k in states} | set(self.looped)

    def origin(self, i: int) -> sp.Expr:
        """The point from which a state is measured: its face, if it has just one, and else 0."""
        faces = self.system.faces_at(i)
        return faces[0].bound if len(faces) == 1 else sp.S.Zero

    def per_distance(self, expr: sp.Expr, i: int) -> sp.Expr | None:
        """expr/(x_i − origin), if that is free of x_i."""
        return ratio_of(expr, self.system.states[i] - self.origin(i), {self.system.states[i]})

    def is_geometric(self, i: int) -> bool:
        """Whether the drift and all the noise of a state in no component are in proportion to it, as a price's are."""
        entries = [entry for entry in (self.system.drift[i], *self.system.noise[i].values()) if entry != 0]
        if i in self.looped or len(self.system.faces_at(i)) != 1:
            return False
        return all(self.per_distance(entry, i) is not None for entry in entries)


def are_equal(a: Mapping[int, sp.Expr], b: Mapping[int, sp.Expr]) -> bool:
    """Whether algebra shows two sparse vectors to be the same."""
    return all(is_zero(a.get(i, sp.S.Zero) - b.get(i, sp.S.Zero)) for i in a.keys() | b.keys())
