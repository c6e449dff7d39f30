"""What each name in a model's text means."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from nsemgen.reading.arithmetic import FUNCTIONS, Arithmetic
from nsemgen.reading.channels import CHANNEL, WHITE_NOISE, Channels
from nsemgen.reading.indices import Indexing
from nsemgen.reading.left_sides import Statement
from nsemgen.reading.run_together import both_spellings, is_greek, parts_of
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.indexing import entry_of, reindexed, total

PI = ("pi", "π")


@dataclass
class Scope:
    """`other_letters` says that dB and dZ are noise, as dW is."""

    tables: Mapping[str, sp.Lambda]
    valued: Collection[str]
    time: str
    other_letters: bool = False
    is_latex: bool = False
    extra: Mapping[str, tuple[object, int, int]] = field(default_factory=dict)  # functions that only some places have
    states: dict[str, Statement] = field(default_factory=dict)
    shorthands: dict[str, Statement] = field(default_factory=dict)
    meanings: dict[str, sp.Expr] = field(default_factory=dict)  # of shorthands, and of functions on their `arguments`
    arguments: dict[str, tuple[sp.Symbol, ...]] = field(default_factory=dict)
    bound: Mapping[str, sp.Symbol] = field(default_factory=dict)  # the arguments of the function being defined
    change: str | None = None  # the differential of the left side being read
    channels: Channels = field(default_factory=Channels)
    arithmetic: Arithmetic = field(default_factory=Arithmetic)
    indexing: Indexing | None = None  # of a model with indices

    def prepared(self, text: str) -> str:
        """Text, as it is to be split into tokens."""
        return self.indexing.prepared(text) if self.indexing else text

    def joined(self, tokens: list[Token]) -> list[Token]:
        """With each entry of a family as one token."""
        return self.indexing.joined(tokens) if self.indexing else tokens

    def as_declared(self, name: str) -> str:
        """u[i+1] is u[i], if that is a state or a shorthand; and C[i,j] is C, if that has a value."""
        entry = entry_of(name := self.plain(name))
        if not (self.indexing and entry.places):
            return name
        alike = (other for other in (*self.states, *self.shorthands) if entry_of(other).family == entry.family)
        return next(alike, entry.family if entry.family in self.valued else name)

    def plain(self, name: str) -> str:
        """X_t is X, if that is a state or a shorthand."""
        stem = name.removesuffix("_t")
        known = name in self.states or name in self.shorthands or name in self.valued
        return stem if not known and (stem in self.states or stem in self.shorthands or stem in self.bound) else name

    def is_declared(self, name: str) -> bool:
        """Whether a name is a state, the time, a shorthand, an argument, or a parameter with a value."""
        name = self.as_declared(name)
        return name == self.time or any(
            name in known for known in (self.states, self.shorthands, self.valued, self.bound)
        )

    def is_time_step(self, name: str) -> bool:
        """Whether a name is dt."""
        return name in ("dt", "d" + self.time)

    def is_channel(self, token: Token) -> bool:
        """Whether a name is noise. The change of a state is refused."""
        name, match = token.text, CHANNEL.fullmatch(entry_of(token.text).family)
        if name in self.valued or name in self.shorthands or name in self.bound or name in self.states:
            return False
        if name[0] == "d" and name[1:].removesuffix("_t") in self.states and not (match and name[1] == "W"):
            raise token.error(f"{name} is the change of a state, and cannot stand on the right. Write noise as dW.")
        if match is None or (match[1] in "BZ" and not self.other_letters):
            return False
        return not match[4] or bool(match[3]) or match[4] in self.states  # not a word such as `dwell`

    def white_noise(self, name: str) -> tuple[str, bool] | None:
        """For ξ and its like: the differential that it is the rate of, and whether it was written with _t."""
        match = None if self.is_declared(name) or name in self.tables else WHITE_NOISE.fullmatch(name)
        return match and (f"dW{match[1]}", bool(match[2]))

    def variables_in(self, expr: sp.Expr) -> set[str]:
        """The states, time and arguments that an expression holds."""
        return {
            s.name for s in expr.free_symbols if s.name in self.states or s.name == self.time or s.name in self.bound
        }

    def value(self, token: Token) -> sp.Expr:
        """What a name stands for."""
        name = self.plain(token.text)
        if name in self.bound:
            return self.bound[name]
        if self.indexing and (entry := entry_of(name)).places:
            if (own := self.as_declared(name)) not in self.shorthands:
                return sp.Symbol(name)
            if own not in self.meanings or len(entry.places) != len(entry_of(own).places):
                raise token.error(f"This does not match {own}, or is defined by itself.")
            return reindexed(self.meanings[own], dict(zip(entry_of(own).words, entry.places, strict=True)))
        if not self.is_declared(name):
            if name in PI:
                return sp.pi
            self._refuse_product(token)
        if name in self.arguments:  # a function that is named alone stands on its own arguments
            arguments = self.shorthands[name].arguments or ()
            if not all(map(self.is_declared, arguments)):
                raise token.error(f"{name} is a function, so it needs brackets: {name}(...).")
            return self.call(token, [self.value(replace(token, text=each)) for each in arguments])
        if name in self.shorthands and name not in self.meanings:
            raise token.error(f"This is defined by itself, through {name}.")
        return self.meanings.get(name, sp.Symbol(name))

    def call(self, token: Token, values: list[sp.Expr]) -> sp.Expr:
        """A function that the text defines, on these values."""
        name = self.plain(token.text)
        if len(values) != len(self.arguments[name]):
            raise token.error(f"{name} takes {len(self.arguments[name])} arguments, not {len(values)}.")
        return self.arithmetic.substituted(
            token, self.meanings[name], dict(zip(self.arguments[name], values, strict=True))
        )

    def _refuse_product(self, token: Token) -> None:
        """Refuse a name with no value that is almost surely a product. Any other may yet get one in `solve`."""
        name = token.text
        has_greek = is_greek(name[0])

        def is_known(part: str) -> bool:
            return self.is_declared(part) or part in PI

        parts = parts_of(name, is_known)
        if parts is None and has_greek:
            parts = parts_of(name, lambda part: part == name[0] or self.plain(part) in self.states)
        if parts is None:
            return
        ends_in_variable = self.plain(parts[-1]) in (*self.states, self.time)
        if has_greek or is_greek(parts[-1][0]) or (ends_in_variable and (self.is_latex or parts[-1][0].isupper())):
            raise token.error(both_spellings(name, parts))

    def separated(self, tokens: list[Token], is_differential: bool) -> list[Token]:
        """The tokens with S_tdW_t in two, as TeX reads it, and d W or d t in one."""
        found: list[Token] = []
        joins_time = is_differential and not any(self.is_time_step(token.text) for token in tokens)
        for token in (part for whole in tokens for part in self._after_time_subscripts(whole)):
            if found and found[-1].text == "d" and token.kind == "name" and not self.is_declared("d"):
                joined = replace(found[-1], text=f"d{token.text}", end=token.end)
                is_noise = not self.is_declared(token.text) and token.text[0] in "WBZ" and self.is_channel(joined)
                if is_noise or (token.text == self.time and joins_time):
                    found[-1], joins_time = joined, joins_time or (is_noise and not is_differential)
                    continue
            found.append(token)
        return found

    def _after_time_subscripts(self, token: Token) -> list[Token]:
        name = token.text
        if token.kind != "name" or "_t" not in name[:-1] or self.is_declared(name) or len(name) > 200:
            return [token]
        *stems, last = name.split("_t")
        pieces = [f"{stem}_t" for stem in stems] + [last] * bool(last)
        last_is_known = self.is_declared(pieces[-1]) or self.is_time_step(pieces[-1]) or CHANNEL.fullmatch(pieces[-1])
        if len(pieces) < 2 or not last_is_known or any(piece[:-2] not in self.states for piece in pieces[:-1]):
            return [token]
        return [replace(token, text=piece) for piece in pieces]

    def function(self, token: Token) -> tuple[object, int, int] | None:
        """The table or built-in function that an undeclared name stands for, and how many arguments it takes."""
        name, stem = token.text, token.text.rstrip("'")
        if stem in self.tables:
            function = self.tables[stem]
            for _ in name[len(stem) :] if name not in self.tables else ():
                slope = self.arithmetic.apply(token, sp.diff, function.expr, *function.variables)
                function = sp.Lambda(function.variables, slope)
            return self.tables.get(name, function), 1, 1
        if name in self.tables:
            return self.tables[name], 1, 1
        if self.indexing and name == "sum":
            return total, 2, 3
        if name.lower() in self.extra:
            return self.extra[name.lower()]
        return None if token.typed.startswith("\\gamma") else FUNCTIONS.get("gamma" if name == "Γ" else name.lower())
