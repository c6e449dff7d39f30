"""The functions that a model may use, and how each is reduced to a few that the later stages know."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.codegen import cfunctions

from nsemgen.symbolic.functions import SinOver
from nsemgen.symbolic.operations import FOR_SYMPY

CORE_FUNCTIONS = (*FOR_SYMPY, sp.tan, sp.sign, sp.Heaviside, sp.Piecewise)

REDUCTIONS: dict[type, Callable[..., Any]] = {
    sp.cot: lambda u: 1 / sp.tan(u),
    sp.sec: lambda u: 1 / sp.cos(u),
    sp.csc: lambda u: 1 / sp.sin(u),
    sp.coth: lambda u: 1 / sp.tanh(u),
    sp.sech: lambda u: 1 / sp.cosh(u),
    sp.csch: lambda u: 1 / sp.sinh(u),
    sp.acot: lambda u: sp.atan(1 / u),
    sp.asec: lambda u: sp.acos(1 / u),
    sp.acsc: lambda u: sp.asin(1 / u),
    sp.acoth: lambda u: sp.atanh(1 / u),
    sp.asech: lambda u: sp.acosh(1 / u),
    sp.acsch: lambda u: sp.asinh(1 / u),
    sp.sinc: lambda u: SinOver(u, 0),
    sp.frac: lambda u: u - sp.floor(u),
    sp.re: lambda u: u,
    sp.im: lambda u: sp.S.Zero,
    sp.conjugate: lambda u: u,
    sp.UnevaluatedExpr: lambda u: u,
    cfunctions.expm1: lambda u: sp.exp(u) - 1,
    cfunctions.log1p: lambda u: sp.log(1 + u),
    cfunctions.log2: lambda u: sp.log(u) / sp.log(2),
    cfunctions.log10: lambda u: sp.log(u) / sp.log(10),
    cfunctions.exp2: lambda u: 2**u,
}
