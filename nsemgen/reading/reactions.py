"""Reactions as text, one to a line: `2 P <-> D, on, off`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.reading.equations import read_shorthands
from nsemgen.reading.keywords import Keywords
from nsemgen.reading.latex import read_line
from nsemgen.reading.left_sides import Statement
from nsemgen.reading.network import Notes, Reaction, View, net_changes, network_arguments
from nsemgen.reading.parser import Parser
from nsemgen.reading.scope import Scope
from nsemgen.reading.statements import statements
from nsemgen.reading.tokens import CLOSERS, MOST_TOKENS, Token, lines_of
from nsemgen.symbolic.expressions import MOST_STATES
from nsemgen.symbolic.indexing import Entry, Place, entry_of

KEYWORDS = ("params", "time", "jumps", "events", "x0", "outputs", "conserved", "history", "indices", "edges")
MOST_MOLECULES = 100  # of one species, on the side of a reaction that gives its rate by mass action
# Each arrow, with its number of directions, and whether it takes whole rates.
_ARROWS = {
    **dict.fromkeys(("<=>", "⇔", "⟺"), (2, True)),
    **dict.fromkeys(("<-->", "<->", "⇌", "↔", "⇄", "⟷"), (2, False)),
    **dict.fromkeys(("=>", "⇒", "⟹"), (1, True)),
    **dict.fromkeys(("-->", "->", "→", "⟶"), (1, False)),
}
_ARROW = re.compile("|".join(map(re.escape, _ARROWS)))
_PLAIN = str.maketrans("∅Ø⌀−–", "000--")

Side = dict[str, int]


class Written(NamedTuple):
    """One direction of a reaction. Unless its rate `is_whole`, that is the constant of mass action."""

    used: Side
    made: Side
    rate: sp.Expr
    is_whole: bool


class _Line(NamedTuple):
    arrow: Token
    left: Side
    right: Side
    rates: list[list[Token]]


def read_reactions(text: str, view: View, tables: Any, given: dict[str, Any], first_line: int = 1) -> dict[str, Any]:
    """The arguments of `SDE`. A line with no arrow defines a shorthand."""
    if not isinstance(text, str):
        raise ModelError(f"The reactions must be text, not {type(text).__name__}.")
    keywords = Keywords(given, KEYWORDS, tables)
    scope, reactions, room = keywords.scope(), [], MOST_TOKENS
    shorthands: list[Any] = []
    for number, source in enumerate(lines_of(scope.prepared(text)), first_line):
        plain, start = source.partition("#")[0].translate(_PLAIN), 0
        for part in plain.split(";"):
            padded, start = " " * start + part, start + len(part) + 1
            if match := _ARROW.search(padded):
                tokens = read_line(padded[: match.start()] + " " * len(match[0]) + padded[match.end() :], number, room)
                arrow = Token("sign", match[0], number, match.start(), match.end(), source)
                tokens = scope.joined([replace(token, source=source) for token in tokens])
                reactions.append(_read_reaction(tokens, arrow, scope))
                room -= len(tokens)
            elif "=" in part:
                shorthands += map(scope.joined, statements(padded, number))
            elif part.strip():
                place = Token("sign", "", number, len(padded) - len(part.lstrip()), len(padded), source)
                raise place.error("A reaction needs an arrow: ->, <->, => or <=>.")
    if not scope.states:
        raise ModelError("There is no reaction. Write one to a line, like A + B -> C, k.")
    read_shorthands(shorthands, scope)
    states = [sp.Symbol(name) for name in scope.states]
    written, rest = [way for line in reactions for way in _directions(line, scope)], keywords.arguments(scope)
    if scope.indexing:
        return rest | {"state": _families(states, scope.indexing.axes), "reactions": written, "view": view}
    return network_of(states, written, view, rest)


def _families(species: list[sp.Symbol], indices: Collection[str]) -> list[sp.Symbol]:
    """Each once, with plain indices."""
    found: dict[str, sp.Symbol | None] = {}
    for entry in (entry_of(x.name) for x in species):
        is_general = all(word in indices for word in entry.words)
        general = sp.Symbol(str(Entry(entry.family, tuple(map(Place, entry.words))))) if is_general else None
        found[entry.family] = found.get(entry.family) or general
    for name in (name for name, x in found.items() if x is None):
        raise ModelError(f"The shape of {name} is not known, since no reaction has it with only indices.")
    return list(found.values())


def network_of(states: list[sp.Symbol], written: list[Written], view: View, rest: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `SDE`, given the rest of them."""
    grain, notes = sp.S.Zero if view.deterministic else 1 / (view.molecules or sp.S.One), Notes()
    directions = [_reaction(each, grain) for each in written]
    values = {
        sp.Symbol(name): sp.S(value)
        for name, value in rest["params"].items()
        if isinstance(value, int | float | sp.Expr)
    }
    network = network_arguments(states, states, directions, view, {}, notes, values)
    notes.tell()
    return rest | network | {"jumps": network.get("jumps", []) + rest["jumps"]}


def _read_reaction(tokens: list[Token], arrow: Token, scope: Scope) -> _Line:
    right, *rates = _between_commas([token for token in tokens if token.start > arrow.start])
    wanted = _ARROWS[arrow.text][0]
    if len(rates) != wanted or not all(rates):
        example = "A <-> B, forward, back" if wanted == 2 else "A -> B, k"
        raise arrow.error(f"This takes {'two rates' if wanted == 2 else 'one rate'} after commas, as in {example}.")
    left = [token for token in tokens if token.start < arrow.start]
    return _Line(arrow, _read_side(left, arrow, scope), _read_side(right, arrow, scope), rates)


def _between_commas(tokens: list[Token]) -> list[list[Token]]:
    parts, depth = [list[Token]()], 0
    for token in tokens:
        depth += (token.text in CLOSERS) - (token.text in CLOSERS.values())
        if token.text == "," and depth == 0:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _read_side(tokens: list[Token], arrow: Token, scope: Scope) -> Side:
    side: Side = {}
    if [token.text for token in tokens] in ([], ["0"]):
        return side
    for term in _terms(tokens):
        texts = [token.text for token in term]
        has_count = len(term) > 1 and texts[0].isdecimal() and len(texts[0]) < 10 and texts[1:-1] in ([], ["*"])
        if not term or term[-1].kind != "name" or not (len(term) == 1 or has_count):
            raise (term[0] if term else arrow).error("A side of a reaction is 0, or a sum such as A + 2 B.")
        species = term[-1]
        if entry_of(species.text).family in scope.valued:
            raise species.error(f"{species.text} is a species, and also has a value in params. Its start goes in x0.")
        scope.states.setdefault(species.text, Statement(species, species.text, [], species))
        if len(scope.states) > MOST_STATES:
            raise species.error(f"The model has more states than the limit of {MOST_STATES}.")
        side[species.text] = side.get(species.text, 0) + (int(texts[0]) if has_count else 1)
    return side


def _terms(tokens: list[Token]) -> Iterator[list[Token]]:
    cuts = [-1, *(k for k, token in enumerate(tokens) if token.text == "+"), len(tokens)]
    return (tokens[start + 1 : end] for start, end in pairwise(cuts))


def _directions(line: _Line, scope: Scope) -> Iterator[Written]:
    is_whole = _ARROWS[line.arrow.text][1]
    for tokens, (used, made) in zip(line.rates, [(line.left, line.right), (line.right, line.left)], strict=False):
        parser = Parser(tokens, line.arrow, scope)
        if not is_whole and max(used.values(), default=0) > MOST_MOLECULES:
            raise line.arrow.error(f"Mass action takes no more than the limit of {MOST_MOLECULES} of one species.")
        yield Written(used, made, parser.plain(parser.parse()), is_whole)


def _reaction(written: Written, grain: sp.Expr) -> Reaction:
    used, made, rate, is_whole = written
    for name, count in () if is_whole else used.items():
        rate = sp.Mul(rate, *(sp.Symbol(name) - k * grain for k in range(count)), 1 / sp.factorial(count))
    sides = ({sp.Symbol(name): sp.Integer(count) for name, count in side.items()} for side in (used, made))
    return Reaction(f"{_written(used)} -> {_written(made)}", rate, net_changes(*sides))


def _written(side: Side) -> str:
    return " + ".join(f"{count} " * (count != 1) + name for name, count in side.items()) or "0"
