"""The paper's denominator function, as a sympy expression."""

import sympy as sp

from nsemgen.model.system import System


def unused_symbol(system: System, name: str, other: str) -> sp.Symbol:
    """A symbol with this name; or with the other, if the model has taken it."""
    chosen = other if name in system.symbols else name
    while chosen in system.symbols:
        chosen += "_"
    return sp.Symbol(chosen)


def step_symbol(system: System) -> sp.Symbol:
    """The symbol for the step in formulas that users see."""
    return unused_symbol(system, "h", "Delta_t")


def phi(alpha: sp.Expr, h: sp.Symbol) -> sp.Expr:
    """φ(α, h) = (1 − exp(−αh))/α, which is h when α is 0."""
    return h if alpha == 0 else (1 - sp.exp(-(alpha * h), evaluate=False)) / alpha
