"""What splitting, saving between grid points, stopping, rules, tables and special functions cost."""

import warnings
from functools import partial

import numpy as np
import sympy as sp

import nsemgen as ng
from benchmarks import heston, workloads
from benchmarks.measure import describe_machine, in_turns, print_table, print_targets, ratio

x = sp.Symbol("x")


def run(solver, x0, **keywords):
    settings = {"h": 0.01, "paths": 2**15, "seed": 1, "keep": "stats", "save_at": [1]} | keywords
    return partial(solver.solve, x0, (0, 1), **settings, verify=False)


def splitting():
    """The time for each part of a step that is split, over that of a whole step of the same length."""
    jobs = {
        "Broadie-Kaya 1": (heston.solver_for(False), [0.0102, 100], 0.25),
        "a double well": (ng.compile(ng.SDE(x, 20 * (x - x**3), 3)), 1, 0.04),
        "Hodgkin-Huxley": ((work := workloads.hodgkin_huxley()).compile("matched"), work.x0, 0.25),
    }
    values = {k: v for k, v in heston.CALLS["Broadie-Kaya 1"]._asdict().items() if k not in ("v0", "end")}
    for name, (solver, x0, h) in jobs.items():
        runs = {k: run(solver, x0, h=h / k, params=values if "Kaya" in name else None) for k in (1, 16)}
        parts, times = {k: k * each().substeps for k, each in runs.items()}, in_turns(runs, 9)
        each = ratio(*([t / parts[k] for t in times[k]] for k in runs))
        yield f"{name}, in {parts[1]:.1f} parts: a split step over a whole one", each, "at most", 2


def main():
    warnings.simplefilter("ignore", ng.NsemgenWarning)
    describe_machine()
    cir = ng.compile(ng.SDE(x, (0.04 - x) / 2, sp.sqrt(x), domain={x: (0, None)}))
    saves = in_turns({0: run(cir, 0.04, save_at=np.linspace(0, 1, 1000)), 1: run(cir, 0.04, h=1 / 999, save_at=None)})
    targets = [("1,000 saves between grid points, over stepping through them", ratio(*saves.values()), "at most", 3)]

    def model(term, **keywords):
        return ng.SDE(x, term - x, 0.3, **keywords)

    places = np.linspace(-5, 5, 101)
    variants = {
        "a stop condition that 44% of the paths meet": (ng.compile(model(sp.exp(-x)), stop=x >= 0.75), 2),
        **{
            f'the rule "{rule}" at 0.4': (
                ng.compile(model(sp.exp(-x), domain={x: (0.4, None)}, boundary={x: rule})),
                most,
            )
            for rule, most in (("reflect", None), ("absorb", 2), ("soft", None))
        },
        "a cubic table of 101 rows": (ng.compile(model(ng.table("u", places, np.exp(-places), "cubic")(x))), 3),
        "Bessel's J": (ng.compile(model(sp.besselj(0, x))), None),
    }
    plain, rows = run(ng.compile(model(sp.exp(-x))), 0.5), []
    for name, (solver, most) in variants.items():
        rows.append((name, ratio(*in_turns({0: run(solver, 0.5), 1: plain}, 9 if most else 1).values())))
        targets += [(*rows[-1], "at most", most)] * bool(most)
    print_table(("with", "time over that of (exp(-x) - x) dt + 0.3 dW"), rows)
    print_targets([*targets, *splitting()])


if __name__ == "__main__":
    main()
