"""Turn equations as text into the arguments of `SDE`."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.reading.channels import CHANNEL
from nsemgen.reading.grammar import Term
from nsemgen.reading.keywords import Keywords
from nsemgen.reading.left_sides import Statement, read_statement
from nsemgen.reading.parser import Parser
from nsemgen.reading.scope import Scope
from nsemgen.reading.statements import numbering_at, statements
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.expressions import MOST_STATES
from nsemgen.symbolic.indexing import entry_of

KEYWORDS = (
    "domain",
    "params",
    "time",
    "correlation",
    "calculus",
    "boundary",
    "constraints",
    "jumps",
    "events",
    "x0",
    "outputs",
    "conserved",
    "history",
    "indices",
    "edges",
)


def read_equations(text: str, tables: Any, given: Mapping[str, Any], first_line: int = 1) -> dict[str, Any]:
    """The arguments of `SDE` for a model in text."""
    if not isinstance(text, str):
        raise ModelError(f"The equations must be text, not {type(text).__name__}.")
    keywords = Keywords(given, KEYWORDS, tables)
    scope = keywords.scope()
    lines = [scope.joined(line) for line in statements(scope.prepared(text), first_line)]
    try:
        model = _Model(lines, scope)
    except ModelError:
        # dB and dZ are noise only where they cannot be parameters, as in dB*x dt.
        if not any(token.text[:2] in ("dB", "dZ", "d") for line in lines for token in line[1:]):
            raise
        model = _Model(lines, keywords.scope(other_letters=True))
    scope, channels = model.scope, model.scope.channels.ordered()
    return keywords.arguments(scope) | {
        "state": [sp.Symbol(name) for name in scope.states],
        "drift": [row.get("dt", sp.S.Zero) for row in model.rows],
        "diffusion": [[row.get(channel, sp.S.Zero) for channel in channels] for row in model.rows],
        "channels": channels,
        "calculus": model.calculus(given.get("calculus")),
    }


class _Model:
    """The statements of a model, read into `rows`: for each state, the coefficient of dt and of each channel."""

    def __init__(self, lines: list[list[Token]], scope: Scope) -> None:
        self.scope, self._noise = scope, list[Term]()
        scope.is_latex = any(token.is_latex for line in lines for token in line)
        used = {entry_of(token.text).family.removesuffix("_t") for line in lines for token in line}
        for line in lines:
            _declare(read_statement(line, used), scope)
        if not scope.states:
            raise ModelError("The model has no equation. Write one for each state, like dx = -x dt + x dW.")
        _expand_shorthands(scope)
        self.rows = [self._equation(statement) for statement in scope.states.values()]

    def _equation(self, statement: Statement) -> dict[str, sp.Expr]:
        scope, head = self.scope, statement.head
        left = Parser(statement.left, head, replace(scope, change=head.text)).parse()
        if [term.differential for term in left] != [head.text]:
            raise head.error("The left side must be one term, such as dx, dx/dt or dS/S.")
        is_rate, factor = left[0].rate, scope.arithmetic.apply(head, sp.Pow, left[0].coefficient, -1)
        parser = _parser(statement.right, scope, is_differential=not is_rate)
        parser.is_rate = is_rate
        parts: dict[str, list[sp.Expr]] = {}
        for term in parser.parse():
            if is_rate and term.differential and not term.rate:
                raise term.token.error(
                    f"{term.differential} cannot stand in an equation for a rate. Write noise as xi(t) or dW/dt."
                )
            if not is_rate and (term.rate or (not term.differential and term.coefficient != 0)):
                raise term.token.error(
                    "This term has neither dt nor dW. Add one, with a space before it, "
                    "or bracket the terms that share one: (a - b*x) dt. Noise is dW, dW1, dW_v and so on."
                )
            parts.setdefault(term.differential or "dt", []).append(term.coefficient)
            self._noise += [term] * (term.differential not in (None, "dt"))
        apply = scope.arithmetic.apply
        return {key: apply(head, sp.Mul, factor, apply(head, sp.Add, *items)) for key, items in parts.items()}

    def calculus(self, given: Any) -> Any:
        """The sense of the noise. One model has one, so each term for which it matters must agree."""
        circled = next((term for term in self._noise if term.circled), None)
        if circled is None:
            return "ito" if given is None else given
        if given not in (None, "stratonovich"):
            raise circled.token.error(f"∘ marks Stratonovich noise, but calculus is {given!r}.")
        for term in self._noise if given is None else ():
            if not term.circled and any(
                self.scope.as_declared(s.name) in self.scope.states for s in term.coefficient.free_symbols
            ):
                raise term.token.error(
                    "This noise has no ∘, and other noise has. Itô and Stratonovich noise cannot be mixed: "
                    "give each term a ∘, or none."
                )
        return "stratonovich"


def read_shorthands(lines: list[list[Token]], scope: Scope) -> None:
    """Declare statements that are all shorthands or functions."""
    for statement in (read_statement(line, ()) for line in lines):
        if statement.change is not None and (len(statement.left) > 1 or "dt" in (t.text for t in statement.right)):
            raise statement.head.error("Only shorthands may stand among reactions, and no equation.")
        _declare(replace(statement, name=statement.head.text, change=None), scope)
    _expand_shorthands(scope)


def _declare(statement: Statement, scope: Scope) -> None:
    head, name = statement.head, statement.name
    if earlier := scope.states.get(name) or scope.shorthands.get(name):
        raise head.error(f"{name} is defined twice; see line {earlier.head.line}. Join the two, or rename one.")
    if name == scope.time or not name or name[0].isdigit():
        raise head.error(f"{head.text} cannot be defined: {name or 'this'} is the time, or is not a name.")
    if statement.change is None and entry_of(name).family in scope.valued:
        raise head.error(f"{name} is defined here, and also has a value in params. Keep one of the two.")
    (scope.shorthands if statement.change is None else scope.states)[name] = statement
    if len(scope.states) > MOST_STATES:
        raise head.error(f"The model has more states than the limit of {MOST_STATES}.")


def _expand_shorthands(scope: Scope) -> None:
    uses = {
        name: sorted(
            {scope.as_declared(t.text) for t in each.right} & scope.shorthands.keys() - set(each.arguments or ())
        )
        for name, each in scope.shorthands.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise (
            scope.shorthands[cycle[0]].right[0].error(f"This is defined by itself: {' -> '.join(cycle[:9])}.")
        ) from None
    for statement in map(scope.shorthands.__getitem__, order):
        bound = {name: sp.Dummy(name) for name in statement.arguments or ()}
        parser = _parser(statement.right, replace(scope, bound=bound), is_differential=False)
        scope.meanings[statement.name] = parser.plain(parser.parse())
        if statement.arguments is not None:
            scope.arguments[statement.name] = tuple(bound.values())


def _parser(right: list[Token], scope: Scope, is_differential: bool) -> Parser:
    """A parser for the tokens after an equals sign."""
    tokens = scope.separated(right[1:], is_differential)
    k = numbering_at(tokens)
    if k and (tokens[k - 1].kind != "sign" or tokens[k - 1].text in ")]}⟧"):
        last = tokens[k - 1]
        is_call = last.kind == "name" and (
            last.text in scope.arguments or (not scope.is_declared(last.text) and scope.function(last))
        )
        ends_term = scope.is_time_step(last.text) or CHANNEL.fullmatch(entry_of(last.text).family)
        if not is_call and (ends_term or not last.touches(tokens[k])):
            raise tokens[k].error("This may be an equation number or a factor. Leave it out, or put * before it.")
    return Parser(tokens, right[0], scope)
