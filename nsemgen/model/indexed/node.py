"""A family of like nodes as one small model, whose coupling to the others is an input.

Σ_j C_ij φ(x_j) is C_ii φ(x_i) and one input, for the step. For the analysis, that input is w⁺ φ(y) − w⁻ φ(z).
Here w± are the sums of the positive and the negative weights, and y and z are free in the box. By the intermediate
value theorem, a weighted mean of a continuous φ is its value at some point there.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from nsemgen.model.correlation import read_correlation
from nsemgen.model.indexed.separation import ObstacleError, Product, Separator
from nsemgen.model.indexed.template import Template
from nsemgen.model.inputs import Input
from nsemgen.model.sde import SDE
from nsemgen.symbolic.calculus import JUMPING
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.display import text
from nsemgen.symbolic.indexing import Place, Total, entries_in, entry_of, reindexed, with_names

_NOT_FOR_NODES = {"jumps": "jumps", "events": "events", "constraints": "constraints", "boundary": "rules on faces"}
_NOT_FOR_NODES |= {"conserved": "named conserved quantities", "grain": "grains"}
Ends = tuple[float, float]


class Shift(NamedTuple):
    """A neighbour's state, on a stencil."""

    state: int
    offsets: tuple[int, ...]


class Weighted(NamedTuple):
    """A sum of a feature of the nodes. With no indices to go `over`, it is the node's own, after a delay.

    `parts` name the node's own weight, and the sums of the other positive and negative ones.
    """

    feature: sp.Expr
    weight: sp.Expr
    over: tuple[str, ...]
    delay: sp.Expr | None
    is_matrix: bool
    parts: tuple[sp.Symbol, sp.Symbol, sp.Symbol]

    @property
    def has_diagonal(self) -> bool:
        """Whether the node's own term is kept apart."""
        return self.is_matrix and self.delay is None


class Node:
    """It raises `ObstacleError` if the template is no such family. `by_node` has formulas that hold no state."""

    def __init__(self, template: Template) -> None:
        self.template, self.indices = template, next(iter(template.states.values()))
        self._check()
        self.shifts, self.sums, self.by_node = (
            dict[sp.Symbol, Shift](),
            dict[sp.Symbol, Weighted](),
            dict[sp.Symbol, sp.Expr](),
        )
        self.state = [sp.Symbol(f"{name}[{','.join(self.indices)}]") for name in template.states]
        self.drift, self.diffusion = [], []
        for indices, f, row in zip(template.states.values(), template.drift, template.diffusion.tolist(), strict=True):
            own = dict(zip(indices, map(Place, self.indices), strict=True))
            self.drift.append(self._local(reindexed(f, own)))
            self.diffusion.append([self._local(reindexed(g, own)) for g in row])
        self.are_shared = [not entry_of(name).places for name in template.channels]

    def _check(self) -> None:
        template, keywords = self.template, self.template.keywords
        if template.reactions:
            raise ObstacleError("it has reactions")
        for key in (key for key in _NOT_FOR_NODES if keywords[key]):
            raise ObstacleError(f"it has {_NOT_FOR_NODES[key]}")
        for name, indices in template.states.items():
            if not indices or [*map(template.axis, indices)] != [*map(template.axis, self.indices)]:
                raise ObstacleError(f"its states do not all have the same indices, as {name} shows")
        for name, pair in keywords["domain"].items():
            if entry_of(name).places or any(np.ndim(end) or template.free(sp.S(end or 0)) for end in pair):
                raise ObstacleError(f"the box of {entry_of(name).family} differs from node to node")
        for name in template.channels:
            places = entry_of(name).places
            if places and (len(places) != len(self.indices) or any(k or w not in template.axes for w, k in places)):
                raise ObstacleError(f"the noise {name} is neither one node's own nor shared by all")
        if len({entry_of(name).family for name in template.channels}) < len(template.channels):
            raise ObstacleError("one channel of noise has several indices")
        correlation = read_correlation(keywords["correlation"], template.channels)
        if correlation is not None and len({bool(entry_of(name).places) for name in template.channels}) > 1:
            raise ObstacleError("it has a correlation, and both shared noise and noise for each node")

    def _holds_state(self, expr: sp.Basic) -> bool:
        return any(entry.family in self.template.states for entry in entries_in(expr))

    def _local(self, formula: sp.Expr) -> sp.Expr:
        """With a symbol for all that a node cannot work out from its own states."""

        def change(node: sp.Basic) -> sp.Basic | None:
            if isinstance(node, Total):
                return self._sum(node)
            if isinstance(node, delayed):
                if (state := sp.Symbol(node.state_name)) not in self.state:
                    raise ObstacleError(f"{text(node)} is both delayed and of another node, outside a sum")
                return self._weighted(state, sp.S.One, (), node.delay)
            if not node.is_Symbol or node in self.state:
                return None
            entry = entry_of(node.name)
            if entry.family not in self.template.states:
                return self._by_node(node) if entry.places or entry.family in self.template.axes else None
            if entry.words != self.indices:
                raise ObstacleError(f"{node.name} is not a neighbour at a fixed offset")
            state = list(self.template.states).index(entry.family)
            self.shifts[node] = Shift(state, tuple(offset for _, offset in entry.places))
            return node

        return with_names(formula, change)

    def _by_node(self, formula: sp.Expr) -> sp.Symbol:
        self.by_node[symbol := formula if formula.is_Symbol else sp.Symbol(text(formula))] = formula
        return symbol

    def _sum(self, whole: Total) -> sp.Expr:
        term, over = whole, list[str]()
        while isinstance(term, Total):  # an index that is also the node's own gets a prime
            over.append(term.over + "'" * (term.over in self.indices))
            term = reindexed(term.term, {term.over: Place(over[-1])})
        found = sp.S.Zero
        for product in Separator(self.template, over).products(term):
            found += self._local(product.own) * self._summed(product, over, whole)
        return found

    def _summed(self, product: Product, over: list[str], whole: Total) -> sp.Expr:
        if product.feature == 1:
            total = product.weight
            for index in over:
                total = Total(total, Str(index))
            return self._by_node(total)
        late = product.feature.atoms(delayed)
        feature = product.feature.xreplace({node: sp.Symbol(node.state_name) for node in late})
        orders = {entry.words for entry in entries_in(feature) if entry.family in self.template.states}
        if len({node.delay for node in late}) > 1 or (
            late and self._holds_state(product.feature.xreplace(dict.fromkeys(late, sp.Dummy())))
        ):
            raise ObstacleError(f"{text(product.feature)} takes a neighbour at several times")
        order, delay = orders.pop(), next((node.delay for node in late), None)
        is_matrix = delay is not None or not set(self.template.free(product.weight)) <= set(over)
        if orders or len(order) != len(self.indices) or (is_matrix and len(order) > 1):
            raise ObstacleError(f"{text(whole)} is a sum over a family with two indices, and not a plain one over all")
        return self._weighted(
            reindexed(feature, dict(zip(order, map(Place, self.indices), strict=True))), product.weight, order, delay
        )

    def _weighted(self, feature: sp.Expr, weight: sp.Expr, over: tuple[str, ...], delay: sp.Expr | None) -> sp.Expr:
        if delay is not None and (self._holds_state(delay) or delay.has(self.template.keywords["time"] or sp.Dummy())):
            raise ObstacleError(f"the delay {text(delay)} depends on a state or the time, and must be constant")
        known = next((s for s, each in self.sums.items() if each[:4] == (feature, weight, over, delay)), None)
        if known is None:
            alike = [each.parts for each in self.sums.values() if each[1:4] == (weight, over, delay)]
            stem = entry_of(weight.name).family if weight.is_Symbol else "W"
            stem += str(len(self.sums) + 1) * any(
                each.parts[1].name.startswith(f"{stem}_plus") for each in self.sums.values()
            )
            own = ",".join(self.indices)
            parts = (
                alike[0] if alike else tuple(sp.Symbol(f"{stem}_{part}[{own}]") for part in ("own", "plus", "minus"))
            )
            is_matrix = bool(over) and (delay is not None or not set(self.template.free(weight)) <= set(over))
            self.sums[known := sp.Symbol(f"sum {len(self.sums) + 1}")] = Weighted(
                feature, weight, over, delay, is_matrix, parts
            )
        return known + self.sums[known].parts[0] * feature * int(self.sums[known].has_diagonal)

    def model(self, drift: Any, diffusion: Any, inputs: Mapping[sp.Symbol, Input], params: Mapping[str, float]) -> SDE:
        """The node with this drift and noise, in which those symbols are inputs."""
        keywords, channels = self.template.keywords, [name.partition("[")[0] for name in self.template.channels]
        correlation = read_correlation(keywords["correlation"], self.template.channels)
        domain = {x: keywords["domain"].get(entry_of(x.name).family) for x in self.state}
        held = sp.Tuple(
            *drift, *sp.flatten(diffusion), *(sp.S(end or 0) for pair in domain.values() for end in pair or ())
        )
        names = {s.name for s in (*held.free_symbols, *(() if correlation is None else correlation.free_symbols))}
        found = SDE(
            self.state, drift, diffusion, domain=domain, time=keywords["time"], correlation=correlation,
            calculus=keywords["calculus"], channels=channels, params={k: v for k, v in params.items() if k in names},
        )  # fmt: skip
        system = found._system
        own = {system.symbols[s.name]: each for s, each in inputs.items() if s.name in names}
        vars(found)["_system"] = replace(
            system, parameters=tuple(p for p in system.parameters if p not in own), inputs=own
        )
        return found

    def for_steps(self) -> tuple[list[sp.Expr], list[list[sp.Expr]], dict[sp.Symbol, Input]]:
        """The drift, the noise and the inputs that a step takes."""
        free = Input(None, None, (-sp.oo, sp.oo))
        inputs = {s: Input(shift.state, None) for s, shift in self.shifts.items()}
        return (
            self.drift,
            self.diffusion,
            inputs | dict.fromkeys([*self.sums, *self.by_node, *(w.parts[0] for w in self.sums.values())], free),
        )

    def for_analysis(self, ranges: Mapping[sp.Symbol, Ends], params: Mapping[str, float]) -> SDE:
        """What differs from node to node is free within its range. If it has none, it stays a parameter."""
        inputs, meanings = {s: Input(shift.state, None) for s, shift in self.shifts.items()}, {}
        for symbol, each in self.sums.items():
            meanings[symbol] = sp.S.Zero
            for sign, part in ((1, each.parts[1]), (-1, each.parts[2]))[: 2 if each.over else 1]:
                if ranges.get(part) != (0, 0):
                    meanings[symbol] += sign * (part if each.over else 1) * self._elsewhere(each, inputs)
        zeros = {s: sp.S.Zero for s, ends in ranges.items() if ends == (0, 0)}
        for symbol, ends in ranges.items():
            if ends[0] < ends[1]:
                inputs[symbol] = Input(None, None, (_outward(ends[0], -1), _outward(ends[1], 1)))
        drift, *diffusion = ([e.xreplace(meanings | zeros) for e in row] for row in (self.drift, *self.diffusion))
        return self.model(drift, diffusion, inputs, {**params, **{s.name: a for s, (a, b) in ranges.items() if a == b}})

    def _elsewhere(self, each: Weighted, inputs: dict[sp.Symbol, Input]) -> sp.Expr:
        """The feature at a neighbour of which nothing is known. `inputs` gains its states."""
        if each.feature.has(*JUMPING) and not each.feature.is_Symbol:
            # A mean can lie between the two sides of a jump, so two neighbours are mixed.
            inputs[share := sp.Symbol(f"share {len(inputs)}")] = Input(None, None, (sp.S.Zero, sp.S.One))
            return share * self._neighbour(each, inputs) + (1 - share) * self._neighbour(each, inputs)
        return self._neighbour(each, inputs)

    def _neighbour(self, each: Weighted, inputs: dict[sp.Symbol, Input]) -> sp.Expr:
        words, late = list(each.over or self.indices), "" if each.delay is None else f"(t - {text(each.delay)})"
        while True:
            ghosts = {
                x: sp.Symbol(f"{entry_of(x.name).family}[{','.join(words)}]{late}")
                for x in self.state
                if each.feature.has(x)
            }
            if inputs.keys().isdisjoint(ghosts.values()):
                inputs |= {ghost: Input(self.state.index(x), None) for x, ghost in ghosts.items()}
                return each.feature.xreplace(ghosts)
            words[-1] += "'"


def _outward(end: float, side: int) -> sp.Expr:
    """An end of a range, as an exact number that is short, or else a little outside."""
    if not np.isfinite(end):
        return side * sp.oo
    short = float(f"{end:.6g}")
    return exact(end) if short == end else sp.Rational(f"{end + side * 1e-5 * abs(end):.6g}")
