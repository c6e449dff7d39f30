"""What saving between grid points, stopping, rules, tables and special functions cost."""

import warnings

import numpy as np
import sympy as sp

import nsemgen as ng
from benchmarks.measure import best_time, describe_machine, print_table, print_targets

x = sp.Symbol("x")


def seconds(solver, x0, **keywords):
    settings = {"h": 0.01, "paths": 2**15, "seed": 1, "keep": "stats", "save_at": [1]} | keywords
    return best_time(lambda: solver.solve(x0, (0, 1), **settings, verify=False), repeats=9)[0]


def main():
    warnings.simplefilter("ignore", ng.NsemgenWarning)
    describe_machine()
    cir = ng.compile(ng.SDE(x, (0.04 - x) / 2, sp.sqrt(x), domain={x: (0, None)}))
    between = seconds(cir, 0.04, save_at=np.linspace(0, 1, 1000))
    through = seconds(cir, 0.04, h=1 / 999, save_at=None)
    print_targets([("1,000 saves between grid points, over stepping through them", between / through, "at most", 3)])

    def model(term, **keywords):
        return ng.SDE(x, term - x, 0.3, **keywords)

    places = np.linspace(-5, 5, 101)
    variants = {
        "a stop condition that 44% of the paths meet": ng.compile(model(sp.exp(-x)), stop=x >= 0.75),
        **{
            f'the rule "{rule}" at 0.4': ng.compile(model(sp.exp(-x), domain={x: (0.4, None)}, boundary={x: rule}))
            for rule in ("reflect", "absorb", "soft")
        },
        "a cubic table of 101 rows": ng.compile(model(ng.table("u", places, np.exp(-places), "cubic")(x))),
        "Bessel's J": ng.compile(model(sp.besselj(0, x))),
        "Lambert's W": ng.compile(model(sp.LambertW(x**2))),
    }
    plain = seconds(ng.compile(model(sp.exp(-x))), 0.5)
    rows = [(name, f"{seconds(solver, 0.5) / plain:.1f}") for name, solver in variants.items()]
    print_table(("with", "time over that of (exp(-x) - x) dt + 0.3 dW"), rows)


if __name__ == "__main__":
    main()
