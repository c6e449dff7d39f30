"""A network of reactions as the arguments of `SDE`: its jump process, its Langevin equation or its rate equations."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from nsemgen.checks import as_number
from nsemgen.errors import ModelError, warn
from nsemgen.symbolic.algebra import rebuild, substitute, zero_to_powers
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.transitions import Jump

_MOST_TRIED, _MOST_NAMED = 100, 6  # molecules that a reaction takes; names in a note
HELD_BACK = "a reaction does not fire while it lacks its reactants, though its law asks it to"


class View(NamedTuple):
    """How to take a network. `molecules` make one unit of amount; None leaves that to the model."""

    langevin: bool = False
    deterministic: bool = False
    molecules: sp.Rational | None = None

    @classmethod
    def read(cls, langevin: Any = False, deterministic: Any = False, molecules: Any = None) -> View:
        """From a user's arguments."""
        for name, value in (("langevin", langevin), ("deterministic", deterministic)):
            if value not in (True, False):
                raise ModelError(f"{name} must be True or False, not {value!r:.80}.")
        if langevin and deterministic:
            raise ModelError("langevin and deterministic are two views of a network. Choose one.")
        if molecules is not None and not 0 < as_number(molecules, "molecules") <= 1e100:
            raise ModelError(f"molecules must be positive, and at most 1e100, not {molecules}.")
        number = None if molecules is None else sp.Rational(repr(as_number(molecules, "molecules")))
        return cls(bool(langevin), bool(deterministic), number)

    @property
    def jumps(self) -> bool:
        """Whether each reaction is a jump."""
        return not (self.langevin or self.deterministic)


class Notes:
    """What reading has changed in a model, for one warning."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = {}

    def add(self, change: str, *names: str) -> None:
        """A change, and what it was made to."""
        self._names.setdefault(change, {}).update(dict.fromkeys(names))

    def tell(self) -> None:
        """Warn, if there is anything to tell."""
        listed = {
            change: ", ".join([*names][:_MOST_NAMED])
            + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            for change, names in self._names.items()
        }
        if parts := [f"{change} ({names})" if names else change for change, names in listed.items()]:
            warn(f"As the model is read, {'; '.join(parts)}.")


class Reaction(NamedTuple):
    """`changes` has no zeros. Where the rate is negative, one that `is_signed` runs backwards, and any other rests."""

    name: str
    rate: sp.Expr
    changes: Mapping[sp.Symbol, sp.Expr]
    is_signed: bool = False

    def reversed(self, rate: sp.Expr) -> Reaction:
        """The other direction, at this rate."""
        return Reaction(f"{self.name}, backwards", rate, {x: -change for x, change in self.changes.items()})


def net_changes(used: Mapping[sp.Symbol, sp.Expr], made: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """What is made, less what is used."""
    changes = {x: made.get(x, sp.S.Zero) - used.get(x, sp.S.Zero) for x in (*used, *made)}
    return {x: change for x, change in changes.items() if change != 0}


def is_never_negative(expr: sp.Expr, symbols: Collection[sp.Symbol]) -> bool:
    """Whether that is plain to see, while these symbols are positive."""
    return bool(expr.xreplace({s: sp.Dummy(positive=True) for s in expr.free_symbols if s in symbols}).is_nonnegative)


def network_arguments(
    states: Sequence[sp.Symbol],
    counts: Collection[sp.Symbol],
    reactions: Sequence[Reaction],
    view: View,
    drift: Mapping[sp.Symbol, sp.Expr],
    notes: Notes,
    values: Mapping[sp.Symbol, sp.Expr],
) -> dict[str, Any]:
    """`counts` are the states that count molecules, `drift` is what moves any others, and `values` are parameters'."""
    bounded, counts = list(counts), frozenset(counts)
    molecules, terms = view.molecules or sp.S.One, {x: [drift.get(x, sp.S.Zero)] for x in states}
    arguments: dict[str, Any] = {"state": list(states), "diffusion": [[] for _ in states]}
    arguments |= {} if view.deterministic else {"domain": dict.fromkeys(bounded, (0, None))}
    moving = [reaction for reaction in reactions if reaction.changes]
    supply = _Supply(counts, _grain(counts, moving, molecules), molecules, values, notes)
    if view.jumps:
        jumps = [supply.jump(way) for each in reactions for way in _one_way(each)]
        arguments |= {"drift": [terms[x][0] for x in states], "jumps": jumps}
        return arguments | ({"grain": supply.grain} if view.molecules else {})
    noise = {x: [sp.S.Zero] * len(moving) * view.langevin for x in states}
    for j, reaction in enumerate(moving):
        rate, variance = supply.flux(reaction) if view.langevin else (reaction.rate, sp.S.Zero)
        for x, change in reaction.changes.items():
            terms[x].append(change * rate)
            if view.langevin:
                noise[x][j] = change * sp.sqrt(variance) * exact(float(molecules) ** -0.5)
    arguments |= {"drift": [sp.Add(*terms[x]) for x in states], "diffusion": [noise[x] for x in states]}
    return arguments | ({"boundary": dict.fromkeys(bounded, "soft")} if view.langevin else {})


def _one_way(reaction: Reaction) -> Iterator[Reaction]:
    yield reaction._replace(rate=_positive_part(reaction.rate)) if reaction.is_signed else reaction
    if reaction.is_signed:
        yield reaction.reversed(_positive_part(-reaction.rate))


def _grain(
    counts: Collection[sp.Symbol], reactions: Sequence[Reaction], molecules: sp.Expr
) -> dict[sp.Symbol, sp.Expr]:
    """One molecule, for each species that changes only by whole ones."""
    broken = {x for reaction in reactions for x, change in reaction.changes.items() if not change.is_Integer}
    return {x: 1 / molecules for reaction in reactions for x in reaction.changes if x in counts and x not in broken}


class _Supply(NamedTuple):
    """Holds back a reaction whose law does not vanish when it lacks a reactant. `values` are those of parameters."""

    counts: Collection[sp.Symbol]
    grain: Mapping[sp.Symbol, sp.Expr]
    molecules: sp.Expr
    values: Mapping[sp.Symbol, sp.Expr]
    notes: Notes

    def jump(self, reaction: Reaction) -> Jump:
        guards = []
        for x, taken in self._taken(reaction).items():
            levels = range(taken) if x in self.grain and taken <= _MOST_TRIED else None
            if levels is None or not all(self._vanishes(reaction.rate, x, k / self.molecules) for k in levels):
                guards.append(x >= (taken - (sp.S.Half if x in self.grain else 0)) / self.molecules)
                self.notes.add(HELD_BACK, reaction.name)
        rate = sp.Piecewise((self.molecules * reaction.rate, sp.And(*guards)), (0, True))
        return Jump(rate, {x: change / self.molecules for x, change in reaction.changes.items()}, name=reaction.name)

    def flux(self, reaction: Reaction) -> tuple[sp.Expr, sp.Expr]:
        """The net rate in a Langevin equation, and the sum of both directions. Each fades over its last molecule."""
        ways = [reaction, reaction.reversed(-reaction.rate)][: 1 + reaction.is_signed]
        rates, gates = [_rectified(way.rate, self.counts, _positive_part) for way in ways], []
        for way, rate in zip(ways, rates, strict=True):
            lacking = [x for x in self._taken(way) if not self._vanishes(rate, x, sp.S.Zero)]
            gates.append(sp.Mul(*(sp.Min(x * self.molecules, 1) for x in lacking)))
            if lacking:
                self.notes.add(HELD_BACK, way.name)
        if reaction.is_signed and gates == [1, 1]:
            return reaction.rate, _rectified(reaction.rate, self.counts, sp.Abs)
        forward, backward, *_ = *(rate * gate for rate, gate in zip(rates, gates, strict=True)), sp.S.Zero
        return forward - backward, forward + backward

    def _taken(self, reaction: Reaction) -> dict[sp.Symbol, sp.Expr]:
        return {x: -change for x, change in reaction.changes.items() if x in self.counts and change.is_negative}

    def _vanishes(self, rate: sp.Expr, x: sp.Symbol, level: sp.Expr) -> bool:
        """At any values of the parameters, or at the model's own."""
        for known in ({}, self.values):
            there = zero_to_powers(substitute(rate, {**known, x: level}))
            if (
                there is not None
                and there.xreplace({s: sp.Dummy(positive=True) for s in there.free_symbols if s in self.counts}).is_zero
            ):
                return True
        return False


def _positive_part(rate: sp.Expr) -> sp.Expr:
    return rebuild(sp.Max(rate, 0, evaluate=False), [rate, sp.S.Zero]) if rate.free_symbols else sp.Max(rate, 0)


def _rectified(rate: sp.Expr, counts: Collection[sp.Symbol], rectify: Any) -> sp.Expr:
    """The factors that are never negative are left outside, where they need no kink."""
    sure = [factor for factor in sp.Mul.make_args(rate) if is_never_negative(factor, counts)]
    unsure = sp.Mul(*(factor for factor in sp.Mul.make_args(rate) if factor not in sure))
    return sp.Mul(*sure) * rectify(unsure)
