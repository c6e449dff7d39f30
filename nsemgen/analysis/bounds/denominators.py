"""The paper's denominator function, as a sympy expression."""

import sympy as sp

from nsemgen.model.system import System


def step_symbol(system: System) -> sp.Symbol:
    """The symbol for the step in formulas that users see: h, unless the model has an h of its own."""
    name = "h"
    while name in system.symbols:
        name = "Delta_t" if name == "h" else name + "_"
    return sp.Symbol(name)


def phi(alpha: sp.Expr, h: sp.Symbol) -> sp.Expr:
    """φ(α, h) = (1 − exp(−αh))/α, which is h when α is 0."""
    return h if alpha == 0 else (1 - sp.exp(-alpha * h, evaluate=False)) / alpha
