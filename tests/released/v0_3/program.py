"""A program written against version 0.3.0. It uses what that version added to the reference, and must keep running.

It wrote `files/`. Neither it nor they may be brought up to date.
"""

import pickle
from pathlib import Path

import numpy as np
import sympy as sp

import nsemgen as ng
from nsemgen.cli import main

MODEL_FILES = {
    "pendulum": """equations = "dx = v dt; dv = -sin(x) dt"
conserved = ["v^2/2 - cos(x)"]

[run]
x0 = { x = 1, v = 0 }
t_span = [0, 1]
h = 0.125
seed = 1
scheme = "nsem"
verify = false
backend = "llvm"
""",
    "bursts": '''equations = """
dn = 0 dt
dx = (1 - x) dt + 0.2 dW
"""
params = { size = 3 }

[[jumps]]
rate = "2"
changes = { n = "poisson(size)" }

[[events]]
condition = "x >= 0.8"
values = { x = 0, n = "n + 1" }
persistent = false
values_from_trigger = true

[run]
x0 = { n = 0, x = 0 }
t_span = [0, 3]
h = 0.25
paths = 6
seed = 2
scheme = "em"
''',
}
FIT_FILE = """equations = "dx = sigma dW"

[fit]
times = "t"
measure = { y = "normal(x, 0.5)" }
x0 = { x = "normal(0, 2)" }
start = { sigma = 1 }
"""
DATA = {"t": [0, 1, 2, 3, 4, 5, 6, 7], "y": [0.1, 1.4, 0.9, 2.8, 3.1, 1.7, 2.2, 4.0]}


def use_a_model():
    x, y, k = sp.symbols("x y k")
    spin = ng.SDE([x, y], [-y, x], [[-y], [x]], calculus="stratonovich", conserved=[x**2 + y**2], grain=None)
    assert spin.conserved == ng.analyze(spin).conserved_nonlinear == (x**2 + y**2,)
    reset = ng.Event(x >= 1, {x: 0}, persistent=False, values_from_trigger=True)
    assert (reset.persistent, reset.values_from_trigger) == (False, True)
    grains = ng.SDE(x, 0, 0, jumps=[ng.Jump(1, {x: 0.5})], grain={x: 0.5}, x0={x: 2 * k}, params={k: 1})
    assert grains.x0 == {"x": 2}
    decay = ng.SDE.from_reactions("A -> 0, 1", deterministic=True, molecules=None)
    run = ng.compile(decay, backend="llvm").solve(1, (0, 1), verify=True)
    assert run.verified and abs(run.x[0, -1, 0] - np.exp(-1)) < 1e-3


def use_a_stepper():
    solver = ng.compile(ng.SDE.from_equations("dx = -k*x dt + x/4 dW", params={"k": 1}), "em", backend="llvm")
    out = np.empty(1)
    solver.step(np.ones(1), 0.0, 0.5, np.array([0.4]), solver.pack({"k": 0.5}), out)
    assert abs(out[0] - 0.85) < 1e-12 and solver.backend == "llvm" and "def step" in solver.step_source


def use_a_fit():
    sde, measure = ng.SDE.from_equations("dx = sigma dW"), {"y": "normal(x, 0.5)"}
    keywords = {"times": "t", "x0": {"x": "normal(0, 2)"}, "t0": None, "group": None, "time_unit": None, "threads": 1}
    like = pickle.loads(pickle.dumps(ng.likelihood(sde, DATA, measure, method=None, particles=None, **keywords)))
    fit = ng.fit(sde, DATA, measure, {"sigma": 1}, params=None, seed=None, progress=False, **keywords)
    assert (like.method, like.exact, like.explain(fit.params)) == (fit.method, fit.exact, "") == ("kalman", True, "")
    assert abs(like([fit.params[name] for name in like.parameters], seed=None) - fit.loglik) < 1e-9
    assert fit.converged and fit.loglik_error == 0 and fit.particles is fit.seed is fit.group is None
    low, high = fit.interval("sigma", confidence=0.9)
    assert low < fit.params["sigma"] < high and abs(fit.cov[0, 0] - fit.stderr["sigma"] ** 2) < 1e-12
    assert len(fit.t) == len(fit.mean("x")) == len(fit.std("x")) == len(fit.residuals["y"]) == 8
    assert list(fit.sde.params.values()) == [fit.params["sigma"]]
    return fit


def run(folder):
    """Use the interface, and write one file of each format."""
    folder = Path(folder)
    use_a_model()
    use_a_stepper()
    (folder / "fit.json").write_text(use_a_fit().to_json(), encoding="utf-8")
    for name, text in MODEL_FILES.items():
        (model := folder / f"{name}.toml").write_text(text, encoding="utf-8")
        (folder / f"{name}.json").write_text(ng.analyze(ng.SDE.from_file(model)).to_json(), encoding="utf-8")
        assert main(["run", str(model), "--no-verify", "--out", str(folder / f"{name}.npz")]) == 0
    (folder / "fit.toml").write_text(FIT_FILE, encoding="utf-8")
    rows = "".join(f"{t},{y}\n" for t, y in zip(*DATA.values(), strict=True))
    (folder / "data.csv").write_text(f"t,y\n{rows}", encoding="utf-8")
    assert main(["fit", str(folder / "fit.toml"), str(folder / "data.csv"), "--json"]) == 0
