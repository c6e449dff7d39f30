"""Bias and variance error against h: our schemes, and Euler-Maruyama with the usual repairs."""

import math
import warnings

import numpy as np
import sympy as sp

import nsemgen as ng
from benchmarks import workloads
from benchmarks.measure import print_table

PATHS = 10**6
SCHEMES = ("matched", "fitted", "nsem", "bim")
E = math.exp

# Each: the equation, the upper face, f and g in NumPy, x0, T, and the exact mean and variance at T.
MODELS = {
    "decay": ("-x dt + x/2 dW", math.inf, lambda x: -x, lambda x: x / 2, 1.0, 2, E(-2), E(-4) * (E(0.5) - 1)),
    "CIR": (
        "(0.1 - x) dt + sqrt(x) dW", math.inf, lambda x: 0.1 - x, np.sqrt, 0.5, 2,
        0.1 + 0.4 * E(-2), 0.5 * (E(-2) - E(-4)) + 0.05 * (1 - E(-2)) ** 2,
    ),
    # By T = 10 this has reached its stationary law, Beta(2, 1).
    "Wright-Fisher": (
        "(1 - 1.5x) dt + sqrt(x*(1 - x)) dW", 1.0, lambda x: 1 - 1.5 * x, lambda x: np.sqrt(x * (1 - x)), 0.5, 10,
        2 / 3, 1 / 18,
    ),
}  # fmt: skip
REPAIRS = ("clipped", "reflected", "truncated")


def repaired(x, repair, top):
    """The state that the next step starts from. Full truncation keeps it as it is."""
    if repair == "reflected":
        return np.abs(x) if top == math.inf else top - np.abs(x % (2 * top) - top)
    return np.clip(x, 0, top) if repair == "clipped" else x


def repaired_euler(repair, top, f, g, x0, end, h):
    generator, x = np.random.default_rng(1), np.full(PATHS, x0)
    for _ in range(round(end / h)):
        inside = np.clip(x, 0, top)
        x = repaired(x + f(inside) * h + g(inside) * generator.normal(0, math.sqrt(h), PATHS), repair, top)
    return np.clip(x, 0, top)


def repaired_heston(repair, h):
    work = workloads.heston()
    drift, noise = work.by_hand(np)
    generator, x = np.random.default_rng(1), [np.full(PATHS, start) for start in work.x0]
    for _ in range(round(work.end / h)):
        moves = zip(x, drift(x), noise(x, generator.normal(0, math.sqrt(h), (2, PATHS))), strict=True)
        x = [repaired(old + f * h + g, repair, math.inf) for old, f, g in moves]
    return np.maximum(x[1] - 100, 0).mean()


def ours(sde, scheme, x0, end, h, **keywords):
    """A run, or None where the scheme does not apply: it has no finite constants, or it meets NaN."""
    try:
        solution = ng.compile(sde, scheme, **keywords).solve(
            x0, (0, end), h=h, paths=PATHS, seed=1, keep="stats", verify=False
        )
    except ng.ModelError:
        return None
    return None if solution.nonfinite else solution


def main():
    warnings.simplefilter("ignore", ng.NsemgenWarning)
    rows = []
    for name, (text, top, f, g, x0, end, mean, variance) in MODELS.items():
        sde = ng.SDE.from_equations(f"dx = {text}", domain={"x": (0, top)})
        for h in (1, 1 / 2, 1 / 8, 1 / 32):
            runs = [ours(sde, scheme, x0, end, h) for scheme in SCHEMES]
            moments = [run and (run.mean("x")[-1], run.var("x")[-1]) for run in runs]
            moments += [(x.mean(), x.var()) for x in (repaired_euler(r, top, f, g, x0, end, h) for r in REPAIRS)]
            cells = [f"{m[0] / mean - 1:+.1%}, {m[1] / variance - 1:+.1%}" if m else "n/a" for m in moments]
            rows.append([name, sp.Rational(h), *cells])

    work, observe = workloads.heston(), {"call": sp.Max(sp.Symbol("S") - 100, 0)}
    for h in (1, 1 / 2, 1 / 4, 1 / 8, 1 / 32):
        runs = [ours(work.sde, scheme, work.x0, 10, h, observe=observe) for scheme in SCHEMES]
        prices = [run and run.mean("call")[-1] for run in runs] + [repaired_heston(repair, h) for repair in REPAIRS]
        cells = [f"{price - workloads.HESTON_CALL:+.2f}" if price else "n/a" for price in prices]
        rows.append(["Heston call", sp.Rational(h), *cells])
    print_table(["model", "h", *(f'"{s}"' for s in SCHEMES), *(f"EM, {r}" for r in REPAIRS)], rows)


if __name__ == "__main__":
    main()
