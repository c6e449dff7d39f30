"""Take a reversible rate law apart into its two directions, which a stochastic model needs."""

from __future__ import annotations

from collections.abc import Collection

import sympy as sp

from nsemgen.reading.network import is_never_negative


def directions(law: sp.Expr, positive: Collection[sp.Symbol], grain: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """The forward and the backward rate, of which neither is ever negative; None if the form does not show them.

    SBML Level 2 calls every reaction reversible unless told otherwise, so the backward rate may be 0.
    """
    if _is_rate(law, positive, grain):
        return law, sp.S.Zero
    if _is_rate(-law, positive, grain):
        return sp.S.Zero, -law
    if law.is_Add:
        parts = [directions(term, positive, grain) for term in law.args]
        found = [part for part in parts if part is not None]
        return None if None in parts else (sp.Add(*(f for f, _ in found)), sp.Add(*(b for _, b in found)))
    sums = [factor for factor in sp.Mul.make_args(law) if factor.is_Add and not _is_rate(factor, positive, grain, law)]
    if len(sums) != 1 or (inner := directions(sums[0], positive, grain)) is None:
        return None
    common = sp.Mul(*(factor for factor in law.args if factor != sums[0]))
    if _is_rate(-common, positive, grain):
        common, inner = -common, inner[::-1]
    return (_spread(common, inner[0]), _spread(common, inner[1])) if _is_rate(common, positive, grain) else None


def _spread(common: sp.Expr, part: sp.Expr) -> sp.Expr:
    return sp.Add(*(common * term for term in sp.Add.make_args(part)))


def _is_rate(expr: sp.Expr, positive: Collection[sp.Symbol], grain: sp.Expr, product: sp.Expr | None = None) -> bool:
    """Whether it is never negative on whole numbers. In a `product` such as P (P − 1), P − 1 counts as positive."""
    factors = sp.Mul.make_args(expr if product is None else product)

    def counts_pairs(factor: sp.Expr) -> bool:
        shift, x = factor.as_coeff_Add()
        return bool(
            x.is_Symbol
            and grain == 1
            and shift.is_Integer
            and -100 < shift < 0
            and all(x - k in factors for k in range(-shift))
        )

    rest = [f for f in sp.Mul.make_args(expr) if not counts_pairs(f)]
    for u in [f for f in rest if grain == 1 and f.is_Add]:  # u (u − 1), for a whole u such as 100 − 2 P
        if u in rest and u - 1 in rest and u.xreplace({s: sp.Dummy(integer=True) for s in u.free_symbols}).is_integer:
            rest = [f for f in rest if f not in (u, u - 1)]
    return is_never_negative(sp.Mul(*rest), positive)
