"""Seeded runs of each named scheme. `files/seeded_paths.npz` holds what version 0.1.0 gave for them."""

import sympy as sp

import nsemgen as ng

POSITIVE, UNIT = (0, None), (0, 1)
MODELS = {
    "gate": (
        "dx = ((1 + sin(t))*(1 - x) - k*x^2) dt + x*(1 - x) dW",
        {"domain": {"x": UNIT}, "params": {"k": 2}},
        0.3,
    ),
    "epidemic": (
        "dS = -0.5*S*I dt - 0.9*S*I dW \n dI = (0.5*S*I - 0.1*I) dt + 0.9*S*I dW \n dR = 0.1*I dt",
        {"domain": dict.fromkeys("SIR", POSITIVE)},
        [0.6, 0.4, 0],
    ),
    "prices": (
        "dA = 0.1*A dt + 0.4*A dW1 \n dB = (A/(1 + A) - B) dt + 0.3*B dW2",
        {"domain": {"A": POSITIVE, "B": POSITIVE}, "correlation": -0.6},
        [1, 2],
    ),
}
SCHEMES = {"em": {}, "nsem": {"alpha": 5}, "bim": {"c0": 5, "c1": 1}, "nonlocal": {}, "fitted": {}}


def paths(model, scheme):
    text, keywords, x0 = MODELS[model]
    sde = ng.SDE.from_equations(text, **keywords)
    solver = ng.compile(sde, scheme, observe={"wave": sp.cos(sde.state[0])}, **SCHEMES[scheme])
    solution = solver.solve(x0, (0, 2.2), h=0.5, paths=12, seed=2024, save_at=[0.5, 0.8, 2, 2.1, 2.2])
    return [solution[name] for name in solution.names]
