"""Turn equations as text into the arguments of `SDE`."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Mapping
from typing import Any

import sympy as sp

from nsemgen.checks import name_of
from nsemgen.errors import ModelError, suggestion
from nsemgen.reading.arithmetic import Arithmetic
from nsemgen.reading.parser import Parser
from nsemgen.reading.tokens import Token, standard_name, statements
from nsemgen.symbolic.expressions import MOST_STATES
from nsemgen.symbolic.table import Reading

KEYWORDS = ("domain", "params", "time", "correlation", "calculus")
_CHANNEL = re.compile(r"d[Ww](?:_?([0-9]{1,9})|(_?)(\w+?))??(?:_t)?")
_INFINITY = re.compile(r"\s*([-+−]?)\s*(?:inf|infinity|oo|∞)\s*", re.IGNORECASE)
_GREEK_THEN_LATIN = re.compile(r"([α-ωΑ-Ω])([A-Za-z]\w*)")


def read_equations(text: str, tables: Any, keywords: Mapping[str, Any], first_line: int = 1) -> dict[str, Any]:
    """The arguments of `SDE` for a model in text. Bounds, values and correlations may be text too."""
    if not isinstance(text, str):
        raise ModelError(f"The equations must be text, not {type(text).__name__}.")
    for keyword in keywords:
        if keyword not in KEYWORDS:
            raise ModelError(f"Unknown keyword {keyword!r}. {suggestion(keyword, (*KEYWORDS, 'tables'))}")
    params = _renamed(keywords.get("params"), "params")
    time = standard_name(name_of(keywords.get("time") or "t", "time"))
    model = _Model(statements(text, first_line), _by_table_name(tables), set(params), time)
    rows = [model.equation(name) for name in model.states]
    channels = model.ordered_channels()

    calculus = keywords.get("calculus", "stratonovich" if model.circle else "ito")
    if model.circle and calculus != "stratonovich":
        raise model.circle.error(f"∘ marks Stratonovich noise, but calculus is {calculus!r}.")
    domain = _renamed(keywords.get("domain"), "domain")
    return {
        "state": [sp.Symbol(name) for name in model.states],
        "drift": [row.get("dt", sp.S.Zero) for row in rows],
        "diffusion": [[row.get(channel, sp.S.Zero) for channel in channels] for row in rows],
        "channels": channels,
        "time": None if time in model.states or time in params else sp.Symbol(time),
        "calculus": calculus,
        "domain": {name: model.read_value(pair, f"The domain of {name}") for name, pair in domain.items()},
        "params": {name: model.read_value(value, f"The parameter {name!r}") for name, value in params.items()},
        "correlation": model.read_value(keywords.get("correlation"), "The correlation"),
    }


def read_number(value: Any, place: str) -> Any:
    """A number that may have been typed as text, such as "1e-3" or "1/3"."""
    return _Model([], {}, set(), "t", empty=True).read_value(value, place)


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
    """The statements of a model, and the meaning of each name in them."""

    def __init__(
        self,
        lines: list[list[Token]],
        tables: dict[str, sp.Lambda],
        valued: set[str],
        time: str,
        empty: bool = False,
    ) -> None:
        self.arithmetic, self.tables, self.valued, self.time = Arithmetic(), tables, valued, time
        self.states: dict[str, list[Token]] = {}  # each from its "=" on
        self.rates: set[str] = set()  # the states that were written as dx/dt = ...
        self.shorthands: dict[str, list[Token]] = {}
        self.meanings: dict[str, sp.Expr] = {}
        self.channels: dict[int | str, str] = {}
        self.circle = next((token for line in lines for token in line if token.text == "∘"), None)
        self.used = {token.text for line in lines for token in line}
        for line in lines:
            self._declare(line)
        if not self.states and not empty:
            raise ModelError("The model has no equation. Write one for each state, like dx = -x dt + x dW.")
        self._expand_shorthands()

    def _declare(self, line: list[Token]) -> None:
        head, texts = line[0], [token.text for token in line]
        left = texts[1 : texts.index("=")] if "=" in texts else None
        if head.kind != "name" or left not in ([], ["/", "dt"], ["(", "t", ")"]):
            raise head.error("Start a line with dx = for a state, or with name = for a shorthand.")
        right = line[texts.index("=") :]
        is_rate = left == ["/", "dt"]
        moves = any(t.text == "dt" or _CHANNEL.fullmatch(t.text) or t.text.endswith(("dt", "dW")) for t in right)
        stem = head.text[1:].removesuffix("_t")
        # `delta = 0.1` and `d1 = 2` are shorthands. `dx = -x` is an equation, and so is `dprey = 0` if prey is used.
        looks_like_state = stem[:1].isalpha() and (len(stem.rstrip("0123456789_")) == 1 or stem in self.used)
        is_state = head.text[0] == "d" and bool(stem) and (moves or is_rate or looks_like_state)
        name = stem if is_state else head.text
        if is_rate and not is_state:
            raise head.error(f"Write d{name}/dt.")
        if name in self.states or name in self.shorthands:
            earlier = (self.states | self.shorthands)[name][0].line
            raise head.error(f"{name} is defined twice; see line {earlier}. Join the two, or rename one.")
        if name == self.time or not name or name[0].isdigit():
            raise head.error(f"{head.text} cannot be defined: {name or 'this'} is the time, or is not a name.")
        if not is_state and name in self.valued:
            raise head.error(f"{name} is defined here, and also has a value in params. Keep one of the two.")
        (self.states if is_state else self.shorthands)[name] = right
        if is_rate:
            self.rates.add(name)
        if len(self.states) > MOST_STATES:
            raise head.error(f"The model has more states than the limit of {MOST_STATES}.")

    def _expand_shorthands(self) -> None:
        uses = {
            name: sorted({self._without_subscript(token.text) for token in line} & self.shorthands.keys())
            for name, line in self.shorthands.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise self.shorthands[cycle[0]][0].error(f"This is defined by itself: {' -> '.join(cycle[:9])}.") from None
        for name in order:
            parser = self._parser(self.shorthands[name])
            self.meanings[name] = parser.plain(parser.parse())

    def _parser(self, right: list[Token]) -> Parser:
        return Parser(right[1:], right[0], self)

    def differential(self, token: Token) -> str | None:
        name = token.text
        if name in ("dt", "d" + self.time):
            return "dt"
        if name in self.valued or name in self.shorthands:
            return None
        match = _CHANNEL.fullmatch(name)
        if name[0] == "d" and name[1:].removesuffix("_t") in self.states and not (match and name[1] == "W"):
            raise token.error(f"{name} is the change of a state, and cannot stand on the right. Write noise as dW.")
        if match is None:
            return None
        number, underscore, label = match.groups()
        if label and not underscore and label not in self.states:  # a word such as `dwell`
            return None
        key = label or "" if number is None else int(number)
        return self.channels.setdefault(key, "dW" + name[2:].removesuffix("_t"))

    def _without_subscript(self, name: str) -> str:
        """X_t is X, if that is a state or a shorthand."""
        stem = name.removesuffix("_t")
        known = name in self.states or name in self.shorthands or name in self.valued
        return stem if not known and (stem in self.states or stem in self.shorthands) else name

    def is_declared(self, name: str) -> bool:
        name = self._without_subscript(name)
        return name == self.time or name in self.states or name in self.shorthands or name in self.valued

    def value(self, token: Token) -> sp.Expr:
        name = self._without_subscript(token.text)
        if not self.is_declared(name):
            if name in ("pi", "π"):
                return sp.pi
            if (match := _GREEK_THEN_LATIN.fullmatch(name)) and self._without_subscript(match[2]) in self.states:
                raise token.error(
                    f"{name} may be one name or a product. Write {match[1]} {match[2]} or {match[1]}_{match[2]}."
                )
        return self.meanings[name] if name in self.meanings else sp.Symbol(name)

    def equation(self, name: str) -> dict[str, sp.Expr]:
        """The coefficient of `dt` and of each channel in one state's equation."""
        parser = self._parser(self.states[name])
        terms = parser.parse()
        if name in self.rates:
            return {"dt": parser.plain(terms)}
        parts: dict[str, list[sp.Expr]] = {}
        for term in terms:
            if term.differential:
                parts.setdefault(term.differential, []).append(term.coefficient)
            elif term.coefficient != 0:
                raise term.token.error(
                    "This term has neither dt nor dW. Add one, with a space before it, "
                    "or bracket the terms that share one: (a - b*x) dt. Noise is dW, dW1, dW_v and so on."
                )
        return {key: self.arithmetic.apply(terms[0].token, sp.Add, *items) for key, items in parts.items()}

    def ordered_channels(self) -> list[str]:
        """By their numbers if all have one, else as they first appear."""
        numbered = all(isinstance(key, int) for key in self.channels)
        return [self.channels[key] for key in (sorted(self.channels) if numbered else self.channels)]

    def read_value(self, value: Any, place: str, depth: int = 0) -> Any:
        """A value with any text in it parsed, and any sympy symbol replaced by the plain one of its name."""
        if isinstance(value, Mapping) and depth == 0:
            return {key: self.read_value(item, place, 2) for key, item in value.items()}
        if isinstance(value, list | tuple) and depth < 2:
            return [self.read_value(item, place, depth + 1) for item in value]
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
            parser = Parser(lines[0], lines[0][0], self)
            return parser.plain(parser.parse())
        except ModelError as error:
            raise ModelError(f"{place}: {str(error).removeprefix('Line 1: ')}") from None
