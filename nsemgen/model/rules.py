"""The rules that say what happens when a path reaches a face."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from nsemgen.checks import by_name
from nsemgen.errors import ModelError, suggestion
from nsemgen.model.arguments import Bounds

REFLECT, ABSORB, SOFT = RULES = "reflect", "absorb", "soft"

Rules = tuple[str | None, str | None]  # for the lower face and the upper


def read_boundary(boundary: Any, box: Mapping[sp.Symbol, Bounds]) -> dict[sp.Symbol, Rules]:
    """The rules of each state that has any. One rule alone goes on all of a state's faces."""
    given, found = by_name(boundary, [x.name for x in box], "boundary", "state"), {}
    for x, bounds in box.items():
        rules = given.get(x.name)
        if not isinstance(rules, list | tuple):
            is_free = all(bound.is_infinite for bound in bounds)
            rules = [None if bound.is_infinite and not is_free else rules for bound in bounds]
        if len(rules) != 2:
            raise ModelError(f"The boundary of {x} must be one rule, or a pair (low, high), not {rules!r:.80}.")
        low, high = (_read_rule(*each, x) for each in zip(rules, bounds, ("lower", "upper"), strict=True))
        if low or high:
            found[x] = low, high
    return found


def _read_rule(rule: Any, bound: sp.Expr, side: str, x: sp.Symbol) -> str | None:
    word = rule.strip().lower() if isinstance(rule, str) else rule
    if word is None or (isinstance(word, str) and word in ("", "none")):  # TOML has no None
        return None
    if not isinstance(word, str) or word not in RULES:
        raise ModelError(f"The boundary of {x} has the unknown rule {rule!r:.80}. {suggestion(str(rule), RULES)}")
    if bound.is_infinite:
        raise ModelError(f'{x} has no {side} face for the rule "{word}". Give it that bound in domain.')
    return word
