"""The keywords that go with a model in text. Their bounds, values, conditions and formulas may be text too."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from nsemgen.checks import name_of
from nsemgen.errors import ModelError, suggestion
from nsemgen.reading.arithmetic import FUNCTIONS
from nsemgen.reading.indices import Indexing, read_indices
from nsemgen.reading.latex import standard_name
from nsemgen.reading.left_sides import Statement
from nsemgen.reading.parser import Parser
from nsemgen.reading.scope import Scope
from nsemgen.reading.statements import statements
from nsemgen.reading.tokens import CLOSERS, Token
from nsemgen.symbolic.functionals import FUNCTIONALS
from nsemgen.symbolic.table import Reading
from nsemgen.symbolic.transitions import LAWS, Draw, Event, Jump

_INFINITY = re.compile(r"\s*([-+−]?)\s*(?:inf|infinity|oo|∞|\\infty)\s*", re.IGNORECASE)


class Keywords:
    """`given` may hold only the `known` keywords."""

    def __init__(self, given: Mapping[str, Any], known: Collection[str], tables: Any) -> None:
        for keyword in given:
            if keyword not in known:
                raise ModelError(f"Unknown keyword {keyword!r}. {suggestion(keyword, (*known, 'tables'))}")
        self._given, self._tables = given, _by_table_name(tables)
        self._params = _renamed(given.get("params"), "params")
        self._time = standard_name(name_of(given.get("time") or "t", "time"))
        self._indexing = None
        if given.get("indices") is not None:
            arrays = [
                name for name, value in self._params.items() if not (np.isscalar(value) or isinstance(value, sp.Basic))
            ]
            self._indexing = Indexing(read_indices(given["indices"]), self._params, arrays)
        elif given.get("edges") is not None:
            raise ModelError("edges says what an index finds past its ends, so it goes with indices.")

    def scope(self, other_letters: bool = False) -> Scope:
        """A scope with nothing declared yet."""
        valued = {*self._params, *(self._indexing.axes if self._indexing else ())}
        return Scope(self._tables, valued, self._time, other_letters, indexing=self._indexing)

    def arguments(self, scope: Scope) -> dict[str, Any]:
        """Them as arguments of `SDE`, once the scope has the model's names."""
        given = self._given

        def entries(mapping: Any, place: str, scope: Scope = scope) -> dict[str, Any]:
            pairs = _renamed(mapping, place).items()
            return {scope.plain(name): _read_value(value, f"The {place} of {name}", scope) for name, value in pairs}

        def condition(value: Any, place: str) -> Any:
            return _read_value(value, place, scope, 2, Parser.parse_condition)

        def transition(item: Any) -> Any:
            if isinstance(item, Jump):
                changes = entries(item.changes, "change", replace(scope, extra=_draws()))
                return replace(item, rate=_read_value(item.rate, "A jump's rate", scope), changes=changes)
            if isinstance(item, Event):
                values = entries(item.values, "value", replace(scope, extra=_draws()))
                priority = _read_value(item.priority, "An event's priority", scope)
                trigger = condition(item.condition, "An event's condition")
                return replace(item, condition=trigger, values=values, priority=priority)
            return item

        history = given.get("history")
        if history is not None and not isinstance(history, Mapping) and len(scope.states) == 1:
            history = dict.fromkeys(scope.states, history)
        return {key: given.get(key) for key in ("indices", "edges") if self._indexing} | {
            "time": None if self._time in scope.states or self._time in self._params else sp.Symbol(self._time),
            "domain": entries(given.get("domain"), "domain"),
            "params": {name: _read_value(v, f"The parameter {name!r}", scope) for name, v in self._params.items()},
            "correlation": _read_value(given.get("correlation"), "The correlation", scope),
            "boundary": {scope.plain(name): rule for name, rule in _renamed(given.get("boundary"), "boundary").items()},
            "constraints": [condition(each, "A constraint") for each in _listed(given.get("constraints"))],
            "jumps": [transition(item) for item in _listed(given.get("jumps"))],
            "events": [transition(item) for item in _listed(given.get("events"))],
            "x0": None if given.get("x0") is None else entries(given["x0"], "x0"),
            "outputs": entries(given.get("outputs"), "outputs"),
            "history": entries(history, "history"),
            "conserved": [_read_value(each, "A conserved quantity", scope) for each in _listed(given.get("conserved"))],
        }


def _draws() -> dict[str, Any]:
    """For each law, a function that makes a new draw at each call."""
    numbers = itertools.count(1)

    def draw(name: str, *args: sp.Expr) -> sp.Expr:
        law, make = LAWS[name]
        is_function = name == "Gamma" and len(args) == 1
        return FUNCTIONS["gamma"][0](*args) if is_function else make(Draw(law, str(next(numbers))), *args)

    arities = dict.fromkeys(("Exponential", "Bernoulli", "Geometric", "Poisson"), (1, 1)) | {"Gamma": (1, 2)}
    return {name.lower(): (partial(draw, name), *arities.get(name, (2, 2))) for name in LAWS}


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def read_formula(
    text: str, place: str, states: Iterable[str], valued: Collection[str], time: str, indexing: Indexing | None = None
) -> sp.Basic:
    """An expression or a condition on a model's paths, which may hold functionals."""
    scope = Scope({}, valued, time, extra={f.__name__: (f, f.arity, f.arity) for f in FUNCTIONALS}, indexing=indexing)
    scope.valued = {*valued, *indexing.axes} if indexing else valued
    head = Token("name", "", 1, 0, 0, text)
    scope.states = {name: Statement(head, name, [], head) for name in states}

    def parse(parser: Parser) -> sp.Basic:
        depths = itertools.accumulate((t.text in CLOSERS) - (t.text in CLOSERS.values()) for t in parser.tokens)
        compares = any(
            not depth and t.text in ("<", "<=", ">", ">=", "==") for t, depth in zip(parser.tokens, depths, strict=True)
        )
        return parser.parse_condition() if compares else parser.plain(parser.parse())

    return _read_value(text, place, scope, 2, parse)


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
    if type(value) in (list, tuple) and depth < 2:
        return [_read_value(item, place, scope, depth + 1) for item in value]
    if isinstance(value, sp.Basic | sp.MatrixBase):
        names = {s: sp.Symbol(standard_name(s.name)) for s in value.free_symbols}
        return value.xreplace(names | {name: Str(standard_name(name.name)) for name in value.atoms(Str)})
    if not isinstance(value, str):
        return value
    if match := _INFINITY.fullmatch(value):
        return -sp.oo if match[1] in ("-", "−") else sp.oo
    try:
        lines = [scope.joined(line) for line in statements(scope.prepared(value))]
        if len(lines) != 1:
            raise ModelError("Expected one number or expression.")
        return parse(Parser(lines[0], lines[0][0], scope))
    except ModelError as error:
        raise ModelError(f"{place}: {str(error).removeprefix('Line 1: ')}") from None
