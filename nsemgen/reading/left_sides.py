"""What the left side of a statement declares: a state's equation, a shorthand, or a function."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise

from nsemgen.reading.arithmetic import ALSO_PARAMETERS, FUNCTIONS
from nsemgen.reading.channels import CHANNEL
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.indexing import entry_of

_FUNCTIONS = FUNCTIONS.keys() - ALSO_PARAMETERS
_START = "Start a line with dx = for a state, or with name = for a shorthand."


@dataclass
class Statement:
    """`name` is a state if `change` holds its differential, and else a shorthand or a function of `arguments`."""

    head: Token
    name: str
    right: list[Token]  # from the "=" on
    change: Token | None = None
    left: list[Token] = field(default_factory=list)  # for a state: the differential, with any factors and /dt
    arguments: tuple[str, ...] | None = None
    of_time: bool = False  # whether the state was written X(t)


def read_statement(tokens: list[Token], used: Collection[str]) -> Statement:
    """`used` holds every name in the model."""
    texts = [token.text for token in tokens]
    if "=" not in texts[1:]:
        raise tokens[0].error(_START)
    left, right = _joined(tokens[: texts.index("=")]), tokens[texts.index("=") :]
    if not left:
        raise tokens[0].error(_START)
    _refuse_changed_formula(left)
    head, texts = left[0], [token.text for token in left]
    is_call = texts[1:2] == ["("] and texts[-1] == ")" and texts.count("(") == 1
    if head.kind != "name" or not (len(left) == 1 or is_call):
        return _equation(left, _place_of_change(left, used), right)
    if _is_change(head) and _declares_a_state(head, right, used):
        return _equation(left, 0, right)
    return Statement(head, head.text, right, arguments=_arguments(left) if is_call else None)


def _is_change(token: Token) -> bool:
    return token.kind == "name" and token.text[0] == "d" and token.text not in ("d", "dt")


def _stem(change: Token) -> str:
    return change.text[1:].removesuffix("_t")


def _declares_a_state(head: Token, right: list[Token], used: Collection[str]) -> bool:
    """`delta = 0.1` and `d1 = 2` are shorthands. `dx = -x` is an equation, and so is `dprey = 0` if prey is used."""
    stem = _stem(head)
    stem = entry_of(stem).family
    moves = any(
        t.text == "dt" or CHANNEL.fullmatch(entry_of(t.text).family) or t.text.endswith(("dt", "dW")) for t in right
    )
    looks_like_state = stem[:1].isalpha() and (len(stem.rstrip("0123456789_")) == 1 or stem in used)
    return bool(stem) and (moves or looks_like_state)


def _place_of_change(left: list[Token], used: Collection[str]) -> int:
    """Where the differential stands among the factors of a left side."""
    head, texts = left[0], [token.text for token in left]
    changes = [k for k, token in enumerate(left) if _is_change(token)]
    if len(changes) > 1:  # the others may be parameters such as delta
        changes = [k for k in changes if _stem(left[k]) in used or "dt" in texts[k + 1 : k + 6]][-2:]
    if len(changes) == 1:
        return changes[0]
    if sum(bool(CHANNEL.fullmatch(text)) for text in texts) > 1:
        raise head.error("Give a correlation with the keyword correlation, not as an equation.")
    raise head.error(f"Write d{head.text}/dt." if texts[1:] == ["/", "dt"] else _START)


def _equation(left: list[Token], k: int, right: list[Token]) -> Statement:
    """The statement whose differential is at place k."""
    texts = [token.text for token in left]
    if texts[k + 1 : k + 2] == ["^"] or any(token.kind == "raised" for token in left[k + 1 : k + 2]):
        raise left[k + 1].error("A superscript on a state could not be told from a power. Use a subscript.")
    of_time = texts[k + 1 : k + 4] == ["(", "t", ")"]
    rest = left[: k + 1] + left[k + 1 + 3 * of_time :]
    if [token.text for token in rest[k + 1 : k + 4 : 2]] == ["[", "]"]:
        index = rest[k + 2].text if rest[k + 2].kind == "name" else "i"
        raise rest[k + 1].error(
            f'A state may have an index only if that has a range, as with indices={{"{index}": 10}}.'
        )
    if len(rest) > k + 1 and (rest[k + 1].kind != "sign" or rest[k + 1].text in ("(", "[")):
        raise rest[k + 1].error(f"This may be a factor, or part of the change. Put a factor before {texts[k]}.")
    return Statement(left[k], _stem(left[k]), right, left[k], rest, of_time=of_time)


def _refuse_changed_formula(left: list[Token]) -> None:
    """Refuse d ln S and d(x y)."""
    for token, following in pairwise(left):
        is_formula = token.text == "d" or (token.text[0] == "d" and token.text[1:].lower() in _FUNCTIONS)
        opens = following.kind == "name" or following.text in ("(", "[", "{", "\\sqrt", "\\frac", "√")
        if is_formula and opens and not (token.text == "d" and token is left[0] and _is_definition(left)):
            raise token.error("Only a name can be a state. For d log S, write dy, and exp(y) in place of S.")


def _is_definition(left: list[Token]) -> bool:
    """Whether this is d(a, b), a function named d."""
    return left[1].text == "(" and all(token.text == "," for token in left[3:-1:2]) and len(left) % 2 == 0


def _arguments(left: list[Token]) -> tuple[str, ...]:
    names, commas = left[2:-1:2], left[3:-1:2]
    distinct = len({token.text for token in names}) == len(names) == len(commas) + 1
    if not distinct or any(token.kind != "name" for token in names) or any(token.text != "," for token in commas):
        raise left[0].error("A function is defined on names, as in f(x, y) = .... A start is given to solve, as x0.")
    return tuple(token.text for token in names)


def _joined(left: list[Token]) -> list[Token]:
    """The left side with each lone d joined to its name, and d/dt x turned into dx/dt."""
    found: list[Token] = []
    for token in left:
        if found and found[-1].text == "d" and token.kind == "name":
            found[-1] = replace(found[-1], text=f"d{token.text}", end=token.end)
        else:
            found.append(token)
    texts = [token.text for token in found]
    for form in (["\\frac", "{", "d", "}", "{", "dt", "}"], ["d", "/", "dt"]):
        for k in range(len(found) - len(form)):
            name, *rest = found[k + len(form) :]
            if texts[k : k + len(form)] == form and name.kind == "name":
                over = [replace(name, kind="sign", text="/"), replace(name, text="dt")]
                return [*found[:k], replace(name, text=f"d{name.text}"), *rest, *over]
    return found
