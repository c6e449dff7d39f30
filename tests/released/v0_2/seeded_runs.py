"""Seeded runs with what version 0.2.0 added. `files/seeded_paths.npz` holds what that version gave for them."""

import sympy as sp

import nsemgen as ng

x, y = sp.symbols("x y")
POSITIVE = {x: (0, None), y: (0, None)}


def _pair(**keywords):
    return ng.SDE([x, y], [1 - x, x - y], sp.diag(x / 3, y / 2), domain=POSITIVE, **keywords)


def _reflected():
    return ng.SDE([x, y], [-x, x - y], sp.eye(2) / 2, domain=POSITIVE, boundary={x: "reflect", y: "absorb"})


def _jumping():
    return _pair(jumps=[ng.Jump(1 + y, {x: 0.5})], events=[ng.Event(x >= 2, {x: 1, y: y / 2})])


RUNS = {
    **{f"fast {scheme}": (_pair, scheme, {"fast": True}) for scheme in ("em", "nsem", "bim", "nonlocal", "fitted")},
    "stop": (_pair, "nsem", {"stop": x + y >= 2.5}),
    "functionals": (_pair, "fitted", {"observe": {"top": ng.maximum(x), "area": ng.integral(y)}}),
    "rules": (_reflected, "em", {}),
    "jumps and events": (_jumping, "fitted", {}),
    "reactions": (lambda: ng.SDE.from_reactions("0 -> x, 9 \n 2 x -> y, 0.5"), "em", {}),
}


def paths(name):
    model, scheme, keywords = RUNS[name]
    solver = ng.compile(model(), scheme, **keywords)
    solution = solver.solve([1, 1], (0, 2.2), h=0.25, paths=12, seed=2026, save_at=[0.5, 0.8, 2, 2.1, 2.2])
    return [solution[name] for name in solution.names]
