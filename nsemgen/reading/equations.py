"""Turn equations as text into the arguments of `SDE`."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from nsemgen.checks import name_of
from nsemgen.errors import ModelError, suggestion
from nsemgen.reading.channels import CHANNEL
from nsemgen.reading.grammar import Term
from nsemgen.reading.latex import standard_name
from nsemgen.reading.left_sides import Statement, read_statement
from nsemgen.reading.parser import Parser
from nsemgen.reading.scope import Scope
from nsemgen.reading.statements import numbering_at, statements
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.expressions import MOST_STATES
from nsemgen.symbolic.table import Reading

KEYWORDS = ("domain", "params", "time", "correlation", "calculus", "boundary", "constraints")
_INFINITY = re.compile(r"\s*([-+−]?)\s*(?:inf|infinity|oo|∞|\\infty)\s*", re.IGNORECASE)


def read_equations(text: str, tables: Any, keywords: Mapping[str, Any], first_line: int = 1) -> dict[str, Any]:
    """The arguments of `SDE` for a model in text. Bounds, values and correlations may be text too."""
    if not isinstance(text, str):
        raise ModelError(f"The equations must be text, not {type(text).__name__}.")
    for keyword in keywords:
        if keyword not in KEYWORDS:
            raise ModelError(f"Unknown keyword {keyword!r}. {suggestion(keyword, (*KEYWORDS, 'tables'))}")
    params, domain = (_renamed(keywords.get(key), key) for key in ("params", "domain"))
    time = standard_name(name_of(keywords.get("time") or "t", "time"))
    lines, known = statements(text, first_line), (_by_table_name(tables), set(params), time)
    try:
        model = _Model(lines, Scope(*known))
    except ModelError:
        # dB and dZ are noise only where they cannot be parameters, as in dB*x dt.
        if not any(token.text[:2] in ("dB", "dZ", "d") for line in lines for token in line[1:]):
            raise
        model = _Model(lines, Scope(*known, other_letters=True))
    scope, channels = model.scope, model.scope.channels.ordered()
    return {
        "state": [sp.Symbol(name) for name in scope.states],
        "drift": [row.get("dt", sp.S.Zero) for row in model.rows],
        "diffusion": [[row.get(channel, sp.S.Zero) for channel in channels] for row in model.rows],
        "channels": channels,
        "time": None if time in scope.states or time in params else sp.Symbol(time),
        "calculus": model.calculus(keywords.get("calculus")),
        "domain": {
            scope.plain(name): _read_value(pair, f"The domain of {name}", scope) for name, pair in domain.items()
        },
        "params": {name: _read_value(value, f"The parameter {name!r}", scope) for name, value in params.items()},
        "correlation": _read_value(keywords.get("correlation"), "The correlation", scope),
        "boundary": {scope.plain(name): rule for name, rule in _renamed(keywords.get("boundary"), "boundary").items()},
        "constraints": [_read_constraint(each, scope) for each in _listed(keywords.get("constraints"))],
    }


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _read_constraint(value: Any, scope: Scope) -> Any:
    return _read_value(value, "A constraint", scope, 2, Parser.parse_condition)


def read_number(value: Any, place: str) -> Any:
    """A number that may have been typed as text, such as "1e-3" or "1/3"."""
    return _read_value(value, place, Scope({}, (), "t"))


def _renamed(mapping: Any, place: str) -> dict[str, Any]:
    if not isinstance(mapping, Mapping | None):
        raise ModelError(f"{place} must be a dict, not {type(mapping).__name__}.")
    renamed = {standard_name(name_of(key, place)): value for key, value in (mapping or {}).items()}
    if len(renamed) < len(mapping or {}):
        raise ModelError(f"{place} gives one name twice.")
    return renamed


def _by_table_name(tables: Any) -> dict[str, sp.Lambda]:
    def is_table(item: Any) -> bool:
        return isinstance(item, sp.Lambda) and isinstance(item.expr, Reading)

    if isinstance(tables, Mapping) and all(map(is_table, tables.values())):
        return _renamed(tables, "tables")
    if isinstance(tables, list | tuple | None) and all(map(is_table, tables or [])):
        return {standard_name(table.expr.args[0].name): table for table in tables or []}
    raise ModelError("tables must be a list of what nsemgen.table returns.")


class _Model:
    """The statements of a model, read into `rows`: for each state, the coefficient of dt and of each channel."""

    def __init__(self, lines: list[list[Token]], scope: Scope) -> None:
        self.scope, self._noise = scope, list[Term]()
        scope.is_latex = any(token.is_latex for line in lines for token in line)
        used = {token.text.removesuffix("_t") for line in lines for token in line}
        for line in lines:
            self._declare(read_statement(line, used))
        if not scope.states:
            raise ModelError("The model has no equation. Write one for each state, like dx = -x dt + x dW.")
        self._expand_shorthands()
        self.rows = [self._equation(statement) for statement in scope.states.values()]

    def _declare(self, statement: Statement) -> None:
        scope, head, name = self.scope, statement.head, statement.name
        if earlier := scope.states.get(name) or scope.shorthands.get(name):
            raise head.error(f"{name} is defined twice; see line {earlier.head.line}. Join the two, or rename one.")
        if name == scope.time or not name or name[0].isdigit():
            raise head.error(f"{head.text} cannot be defined: {name or 'this'} is the time, or is not a name.")
        if statement.change is None and name in scope.valued:
            raise head.error(f"{name} is defined here, and also has a value in params. Keep one of the two.")
        (scope.shorthands if statement.change is None else scope.states)[name] = statement
        if len(scope.states) > MOST_STATES:
            raise head.error(f"The model has more states than the limit of {MOST_STATES}.")

    def _expand_shorthands(self) -> None:
        scope = self.scope
        uses = {
            name: sorted(
                {scope.plain(t.text) for t in each.right} & scope.shorthands.keys() - set(each.arguments or ())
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
            if not term.circled and any(s.name in self.scope.states for s in term.coefficient.free_symbols):
                raise term.token.error(
                    "This noise has no ∘, and other noise has. Itô and Stratonovich noise cannot be mixed: "
                    "give each term a ∘, or none."
                )
        return "stratonovich"


def _parser(right: list[Token], scope: Scope, is_differential: bool) -> Parser:
    """A parser for the tokens after an equals sign."""
    tokens = scope.separated(right[1:], is_differential)
    k = numbering_at(tokens)
    if k and (tokens[k - 1].kind != "sign" or tokens[k - 1].text in ")]}⟧"):
        last = tokens[k - 1]
        is_call = last.kind == "name" and (
            last.text in scope.arguments or (not scope.is_declared(last.text) and scope.function(last))
        )
        ends_term = scope.is_time_step(last.text) or CHANNEL.fullmatch(last.text)
        if not is_call and (ends_term or not last.touches(tokens[k])):
            raise tokens[k].error("This may be an equation number or a factor. Leave it out, or put * before it.")
    return Parser(tokens, right[0], scope)


def _read_value(
    value: Any,
    place: str,
    scope: Scope,
    depth: int = 0,
    parse: Callable[[Parser], Any] = lambda parser: parser.plain(parser.parse()),
) -> Any:
    """A value with any text in it parsed, and any sympy symbol replaced by the plain one of its name."""
    if isinstance(value, Mapping) and depth == 0:
        return {key: _read_value(item, place, scope, 2) for key, item in value.items()}
    if isinstance(value, list | tuple) and depth < 2:
        return [_read_value(item, place, scope, depth + 1) for item in value]
    if isinstance(value, sp.Basic | sp.MatrixBase):
        return value.xreplace({s: sp.Symbol(standard_name(s.name)) for s in value.free_symbols})
    if not isinstance(value, str):
        return value
    if match := _INFINITY.fullmatch(value):
        return -sp.oo if match[1] in ("-", "−") else sp.oo
    try:
        lines = statements(value)
        if len(lines) != 1:
            raise ModelError("Expected one number or expression.")
        return parse(Parser(lines[0], lines[0][0], scope))
    except ModelError as error:
        raise ModelError(f"{place}: {str(error).removeprefix('Line 1: ')}") from None
