"""The laws of a measurement or of a start, from text or from `sympy.stats`."""

from __future__ import annotations

import itertools
import re
import sys
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError, suggestion
from nsemgen.reading.arithmetic import FUNCTIONS
from nsemgen.symbolic.display import text
from nsemgen.symbolic.expressions import as_expression
from nsemgen.symbolic.numeric import Values, evaluate

EXACT = "exact"
# These stand for −∞ and NaN in a formula, where sympy would reason with those.
IMPOSSIBLE, UNDEFINED = sp.symbols("·impossible ·undefined", real=True)
_CALL = re.compile(r"\s*([A-Za-z][A-Za-z_ -]{0,30}?)\s*\((.*)\)\s*", re.DOTALL)


class Family(NamedTuple):
    """Each function takes the law's arguments. The log-density takes a value before them, and gives its terms."""

    arguments: str
    log_density: Callable[..., list[sp.Expr]]
    needs: Callable[..., list[sp.Basic]]
    moments: Callable[..., tuple[sp.Expr, sp.Expr]]
    in_scipy: Callable[..., tuple[str, tuple[Any, ...]]]
    values: str = ""  # what every value must be, in the words of `_TESTS`


def _times_log(factor: sp.Expr, value: sp.Expr) -> sp.Expr:
    return sp.Piecewise((0, sp.Eq(factor, 0)), (factor * sp.log(value), True))


def _only_if(test: sp.Basic, value: sp.Expr = sp.S.Zero) -> sp.Expr:
    return sp.Piecewise((value, test), (IMPOSSIBLE, True))


def _normal(y: sp.Expr, mean: sp.Expr, deviation: sp.Expr) -> list[sp.Expr]:
    density = _only_if(sp.Ne(deviation, 0), -(((y - mean) / deviation) ** 2) / 2 - sp.log(deviation))
    return [density, -sp.log(2 * sp.pi) / 2]


def _binomial(y: sp.Expr, trials: sp.Expr, p: sp.Expr) -> list[sp.Expr]:
    n = sp.floor(trials + sp.S.Half)
    ways = sp.loggamma(n + 1) - sp.loggamma(n - y + 1)
    return [_only_if(y <= n, ways + _times_log(y, p) + _times_log(n - y, 1 - p)), -sp.loggamma(y + 1)]


def _negative_binomial(y: sp.Expr, mean: sp.Expr, k: sp.Expr) -> list[sp.Expr]:
    ways = sp.loggamma(y + k) - sp.loggamma(k) - sp.loggamma(y + 1)
    return [_times_log(y, mean / k), -(k + y) * sp.log(1 + mean / k), ways]


def _student(y: sp.Expr, nu: sp.Expr, centre: sp.Expr, scale: sp.Expr) -> list[sp.Expr]:
    constant = sp.loggamma((nu + 1) / 2) - sp.loggamma(nu / 2) - sp.log(sp.pi * nu) / 2
    return [-(nu + 1) / 2 * sp.log(1 + ((y - centre) / scale) ** 2 / nu), -sp.log(scale), constant]


FAMILIES = {
    EXACT: Family(
        "value",
        lambda y, x: [_only_if(abs(y - x) <= abs(y) / 10**12)],
        lambda x: [],
        lambda x: (x, sp.S.Zero),
        lambda x: ("norm", (x, 0)),
    ),
    "normal": Family(
        "mean, deviation", _normal, lambda m, s: [s >= 0], lambda m, s: (m, s**2), lambda m, s: ("norm", (m, s))
    ),
    "lognormal": Family(
        "mean, deviation",
        lambda y, m, s: [*_normal(sp.log(y), m, s), -sp.log(y)],
        lambda m, s: [s >= 0],
        lambda m, s: (sp.exp(m + s**2 / 2), (sp.exp(s**2) - 1) * sp.exp(2 * m + s**2)),
        lambda m, s: ("lognorm", (s, 0, np.exp(m))),
        "positive",
    ),
    "poisson": Family(
        "mean",
        lambda y, m: [_times_log(y, m), -m, -sp.loggamma(y + 1)],
        lambda m: [m >= 0],
        lambda m: (m, m),
        lambda m: ("poisson", (m,)),
        "a count",
    ),
    "binomial": Family(
        "trials, chance",
        _binomial,
        lambda n, p: [n >= 0, p >= 0, p <= 1],
        lambda n, p: (n * p, n * p * (1 - p)),
        lambda n, p: ("binom", (np.round(n), p)),
        "a count",
    ),
    "negative_binomial": Family(
        "mean, size",
        _negative_binomial,
        lambda m, k: [m >= 0, k > 0],
        lambda m, k: (m, m + m**2 / k),
        lambda m, k: ("nbinom", (k, k / (k + m))),
        "a count",
    ),
    "gamma": Family(
        "shape, scale",
        lambda y, k, s: [_only_if(sp.Ne(s, 0), -y / s - k * sp.log(s)), (k - 1) * sp.log(y), -sp.loggamma(k)],
        lambda k, s: [k > 0, s >= 0],
        lambda k, s: (k * s, k * s**2),
        lambda k, s: ("gamma", (k, 0, s)),
        "positive",
    ),
    "uniform": Family(
        "low, high",
        lambda y, a, b: [_only_if((a <= y) & (y <= b)), -sp.log(b - a)],
        lambda a, b: [b > a],
        lambda a, b: ((a + b) / 2, (b - a) ** 2 / 12),
        lambda a, b: ("uniform", (a, b - a)),
    ),
    "exponential": Family(
        "rate",
        lambda y, r: [-r * y, sp.log(r)],
        lambda r: [r > 0],
        lambda r: (1 / r, 1 / r**2),
        lambda r: ("expon", (0, 1 / r)),
        "at least 0",
    ),
    "half_normal": Family(
        "scale",
        lambda y, s: [*_normal(y, sp.S.Zero, s), sp.log(2)],
        lambda s: [s >= 0],
        lambda s: (s * sp.sqrt(2 / sp.pi), s**2 * (1 - 2 / sp.pi)),
        lambda s: ("halfnorm", (0, s)),
        "at least 0",
    ),
    "beta": Family(
        "a, b",
        lambda y, a, b: [
            (a - 1) * sp.log(y),
            (b - 1) * sp.log(1 - y),
            sp.loggamma(a + b),
            -sp.loggamma(a),
            -sp.loggamma(b),
        ],
        lambda a, b: [a > 0, b > 0],
        lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
        lambda a, b: ("beta", (a, b)),
        "between 0 and 1",
    ),
    "student_t": Family(
        "degrees, centre, scale",
        _student,
        lambda nu, m, s: [nu > 0, s > 0],
        lambda nu, m, s: (m, s**2 * (nu + 3) / (nu + 1)),  # the normal law with as much information
        lambda nu, m, s: ("t", (nu, m, s)),
    ),
}
_TESTS = {"positive": lambda y: y > 0, "a count": lambda y: (y >= 0) & (y % 1 == 0)}
_TESTS |= {"at least 0": lambda y: y >= 0, "between 0 and 1": lambda y: (y > 0) & (y < 1)}
_BY_SPELLING = {name.replace("_", ""): name for name in FAMILIES if name != EXACT}


class Law(NamedTuple):
    """One of the families, with its arguments. A plain formula has the law `EXACT`."""

    kind: str
    args: tuple[sp.Expr, ...]

    @property
    def family(self) -> Family:
        """Its formulas."""
        return FAMILIES[self.kind]

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        """Those of its arguments."""
        return set().union(*(arg.free_symbols for arg in self.args))

    @property
    def moments(self) -> tuple[sp.Expr, sp.Expr]:
        """Its mean and its variance."""
        return self.family.moments(*self.args)

    def rejects(self, values: np.ndarray) -> np.ndarray:
        """Which values it cannot give under any arguments."""
        test = _TESTS.get(self.family.values, np.isfinite)
        return np.asarray(~test(values) & ~np.isnan(values))

    def sample(self, point: Values, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
        """A draw at each point, and NaN where the law is undefined."""
        from scipy import stats

        found, is_defined = np.full(shape, np.nan), np.ones(shape, dtype=bool)
        args = [np.broadcast_to(evaluate(arg, point), shape) for arg in self.args]
        for test in (*(evaluate(test, point) for test in self.family.needs(*self.args)), *map(np.isfinite, args)):
            is_defined &= np.asarray(test, dtype=bool)
        name, own = self.family.in_scipy(*(arg[is_defined] for arg in args))
        own = (own[0].astype(np.int64), *own[1:]) if self.kind == "binomial" else own
        if is_defined.any():
            found[is_defined] = getattr(stats, name).rvs(*own, size=int(is_defined.sum()), random_state=generator)
        return found

    def __str__(self) -> str:
        return text(self.args[0]) if self.kind == EXACT else f"{self.kind}({', '.join(map(text, self.args))})"


def read_law(value: Any, place: str, parse: Callable[[str], sp.Basic], known: Collection[str]) -> Law:
    """`parse` reads a formula, in which the `known` names have a meaning."""
    if isinstance(value, str):
        kind, args = _from_text(value, place, known)
        found = Law(kind, tuple(map(parse, args)))
    else:
        module = sys.modules.get("sympy.stats.rv")
        drawn = value.atoms(module.RandomSymbol) if module and isinstance(value, sp.Basic) else ()
        found = _from_sympy(value, list(drawn), place) if drawn else Law(EXACT, (value,))
    return found._replace(args=tuple(as_expression(arg, place) for arg in found.args))


def _from_text(typed: str, place: str, known: Collection[str]) -> tuple[str, list[str]]:
    match = _CALL.fullmatch(typed)
    depths = list(itertools.accumulate((c in "([{") - (c in ")]}") for c in match[2])) if match else [-1]
    if match is None or min(depths, default=0) < 0 or match[1] in known:
        return EXACT, [typed]
    commas = [k for k, c in enumerate(match[2]) if c == "," and not depths[k]]
    args = [match[2][a + 1 : b] for a, b in itertools.pairwise([-1, *commas, len(match[2])])]
    kind = _BY_SPELLING.get(re.sub("[_ -]", "", match[1].lower()))
    if kind is None and (match[1].lower() in FUNCTIONS or not match[1].isidentifier()):
        return EXACT, [typed]
    if kind is None:
        raise ModelError(f"{place} has the unknown law {match[1]!r}. {suggestion(match[1], _BY_SPELLING.values())}")
    if len(args) != len(FAMILIES[kind].arguments.split(",")):
        raise ModelError(f"{place} must be {kind}({FAMILIES[kind].arguments}), not {typed!r:.80}.")
    return kind, args


def _from_sympy(value: sp.Expr, drawn: list[Any], place: str) -> Law:
    """One variable; a normal one may be shifted and scaled, and a lognormal one scaled."""
    distribution: Any = getattr(drawn[0].pspace, "distribution", None)
    name = type(distribution).__name__.removesuffix("Distribution")
    kind = _BY_SPELLING.get(name.lower())
    args: Any = getattr(distribution, "args", ())
    if len(drawn) > 1 or kind is None:
        raise ModelError(f"{place} must hold one random variable, of a law among {', '.join(_BY_SPELLING.values())}.")
    if kind == "negative_binomial":  # sympy's versions differ on which chance is meant
        chance = type(distribution)(sp.S.One, sp.Rational(1, 4)).pdf(0)
        odds = (1 - args[1]) / args[1]
        args = args[0] * (odds if chance < sp.S.Half else 1 / odds), args[0]
    if kind == "student_t":
        args = args[0], sp.S.Zero, sp.S.One
    mark = sp.Dummy()
    formula = value.xreplace({drawn[0]: mark})
    scale, shift = formula.diff(mark), formula.xreplace({mark: 0})
    if formula == mark and (kind != "binomial" or args[2:] == (1, 0)):
        return Law(kind, args[: len(FAMILIES[kind].arguments.split(","))])
    if kind in ("normal", "student_t") and not scale.has(mark):
        return Law(kind, (*args[:-2], shift + scale * args[-2], abs(scale) * args[-1]))
    if kind == "lognormal" and shift == 0 and not scale.has(mark):
        return Law(kind, (args[0] + sp.log(scale), args[1]))
    raise ModelError(f"{place} is a function of a random variable. Put the states in the law's own arguments.")
