"""A program written against version 0.1.0. It uses all that the reference then listed, and must keep running.

It wrote `files/`. Neither it nor they may be brought up to date.
"""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import sympy as sp

import nsemgen as ng
from nsemgen.cli import main
from nsemgen.schemes.base import Scheme
from nsemgen.schemes.step import Step

MODEL_FILE = '''version = 1
equations = """
dx = (inflow(t) - k*x) dt + \\sigma*sqrt(x) dW1
dy = (k*x - y) dt + sigma*y dW2
"""
domain = { x = [0, inf], y = [0, "oo"] }
params = { k = "1/2", sigma = 0.3 }
correlation = { "dW1, dW2" = 0.2 }

[tables.inflow]
times = [0, 5, 10]
values = [1, 3, 0]

[run]
x0 = { x = 1, y = 0 }
t_span = [0, 2]
h = 0.1
paths = 5
seed = 7
scheme = "fitted"
'''


class Tamed(Scheme):
    """The scheme that the manual added."""

    name = "tamed"
    formula = "x + f h/(1 + h |f|) + g dW"
    guarantee = "none; paths may leave the box, and exits are counted"
    strong_order = 0.5

    def advance(self, step: Step) -> list[sp.Expr]:
        drifts = [step.drift(i) * step.dt for i in range(len(step.x))]
        return [x + drifts[i] / (1 + abs(drifts[i])) + step.noise(i) for i, x in enumerate(step.x)]


def use_a_certificate(sde):
    c = ng.analyze(sde, params={"lam": 1})
    assert isinstance(c, ng.Certificate)
    assert (c.verdict, c.witness, c.only_sufficient, c.conserved) == ("invariant", None, False, ())
    assert (c.parameter_conditions, c.sde, c.params) == (True, sde, {"lam": 1, "sigma": 0.5})
    assert c.hypotheses == {"local_lipschitz": "holds", "linear_growth": "holds"}
    members = ("state", "bound", "side", "kind", "relation", "status", "method", "requires", "witness", "value")
    assert all(hasattr(condition, name) for condition in c.conditions for name in members)
    assert [round(b.upper, 9) for b in (c.D, c.S, c.corner_D, c.corner_S)] == [1, 0.5, 1, 0.5]
    assert (str(c.D.expr), c.D.face, c.D.lower <= 1) == ("lam", "x = 0", True)
    assert (str(c.drift_jacobian[0, 0]), str(c.diffusion_jacobian[0, 0, 0])) == ("-lam", "sigma")
    assert {s.name for s in c.denominator.free_symbols} == {"h", "lam"}
    assert (round(c.h0(0.01), 6), round(c.h0(0.01, scheme="em"), 6)) == (0.318711, 0.297512)
    assert c.exit_probability(c.max_step(0.01, 10), 10) <= 0.01
    assert json.loads(c.to_json())["version"] == 1


def use_a_solver(sde, x):
    solver = ng.compile(sde, check=True, observe={"square": x**2}, stop=x >= 3)
    assert isinstance(solver, ng.Solver)
    assert (solver.sde, solver.certificate.verdict) == (sde, "invariant")
    assert solver.denominator[0] == solver.denominator[x] == solver.denominator["x"]
    assert solver.scheme in str(solver)
    assert "def " in solver.source
    settings = {"h": 0.05, "paths": 4000, "seed": 1, "params": {"lam": 1}, "save_at": [0.33, 1]}
    run = solver.solve({x: 1}, (0, 1), keep="paths", dW=None, threads=2, progress=False, **settings)
    assert isinstance(run, ng.Solution)
    assert abs(run.mean(x)[-1] - np.exp(-1)) < 4 * run.stderr(x)[-1]
    assert (run.t.shape, run.x.shape, run["square"].shape) == ((2,), (4000, 2, 1), (4000, 2))
    assert (run.min() <= run.quantile(0.5)).all()
    assert (run.quantile(0.5, x) <= run.max(x)).all()
    assert (run.exits, run.nonfinite, run.names, run.keep) == (0, 0, ("x", "square"), "paths")
    assert 0 <= run.fitted_steps < 0.01
    assert run.stopped.share == np.isfinite(run.stop_time).mean()
    assert run.stopped._fields == ("share", "mean", "var")
    assert (run.sde, run.scheme, run.options, run.observe) == (sde, solver.scheme, {}, {"square": x**2})
    assert (run.stop, run.params, run.x0.tolist()) == (x >= 3, {"lam": 1, "sigma": 0.5}, [[1]])
    assert (run.t_span, run.h, run.paths, run.seed) == ((0, 1), 0.05, 4000, 1)
    assert run.at_last_time().t.tolist() == [1]
    assert run.to_xarray()["x"].shape == (4000, 2)
    assert len(run.to_dataframe()) == 8000
    assert run.plot(x, samples=2).get_ylabel() == "x"
    with ThreadPoolExecutor(2) as pool:
        copy = pickle.loads(pickle.dumps(solver))
        assert np.allclose(copy.solve(1, (0, 1), keep="stats", executor=pool, **settings).var(), run.var())
    assert solver.sweep({"sigma": [0.1, 0.2]}, 1, (0, 1), **settings)["mean"].dims == ("sigma", "time", "state")


def use_the_schemes(sde):
    u = sp.Symbol("u")
    for scheme, options in (
        ("nsem", {"alpha": 2, "denominator": sp.Lambda(u, 1 / (1 + u))}),
        ("nonlocal", {"alpha": 1}),
        ("bim", {"c0": 1, "c1": 1}),
        ("tamed", {}),
    ):
        run = ng.compile(sde, scheme, **options).solve(1, (0, 1), h=1e-3, dW=np.zeros((1, 1000, 1)), params={"lam": 1})
        assert abs(run.x[0, -1, 0] - np.exp(-1)) < 0.01
    study = ng.convergence(
        sde, 1, (0, 1), steps=(8, 32), schemes={"em": {}}, exact=None, paths=500, seed=1, params={"lam": 1}
    )
    assert isinstance(study, ng.Convergence)
    assert (study.h.tolist(), study.strong_order["em"] > 0.4) == ([1 / 8, 1 / 32], True)
    for member in ("strong", "strong_stderr", "weak", "weak_stderr", "weak_order", "exits"):
        assert list(getattr(study, member)) == ["em"]


def use_the_errors(x):
    assert issubclass(ng.NotInvariantError, ng.ModelError)
    assert issubclass(ng.ModelError, ValueError)
    assert issubclass(ng.NsemgenWarning, UserWarning)
    refused = None
    try:
        ng.compile(ng.SDE(x, -1, 0, domain={x: sp.Interval(0, 1)}))
    except ng.NotInvariantError as error:
        refused = error.certificate
    assert refused.witness == {"x": 0}


def store(folder):
    """Write one file of each format."""
    model = str(Path(folder, "model.toml"))
    Path(model).write_text(MODEL_FILE, encoding="utf-8")
    Path(folder, "certificate.json").write_text(ng.analyze(ng.SDE.from_file(model)).to_json(), encoding="utf-8")
    assert main(["check", model, "--json", "--set", "k=1"]) == 0
    for name in ("paths.npz", "paths.nc", "paths.csv"):
        assert main(["run", model, "--out", str(Path(folder, name))]) == 0
    flags = ["--scheme", "nsem", "--option", "alpha=1", "--no-check", "--x0", "y=1", "--t-span", "0", "1"]
    flags += ["--step", "0.01", "--paths", "9", "--seed", "3", "--keep", "stats"]
    assert main(["run", model, *flags, "--out", str(Path(folder, "statistics.npz"))]) == 0
    assert main(["generate", model, "--out", str(Path(folder, "exported.py.txt"))]) == 0


def run(folder):
    x, lam, sigma = sp.symbols("x lam sigma")
    sde = ng.SDE(
        x, -lam * x, sigma * x, domain={x: (0, sp.oo)}, params={sigma: 0.5},
        time=None, correlation=None, calculus="ito", channels=["dB"],
    )  # fmt: skip
    assert (sde.state, sde.parameters, sde.channels, sde.mixing) == ((x,), (lam, sigma), ("dB",), sp.eye(1))
    rain = ng.table("rain", [0, 1], [2, 3], kind="previous")
    assert str(ng.SDE.from_equations("dx = rain(t) dt", tables=[rain]).drift[0]) == "rain(t)"
    use_a_certificate(sde)
    use_a_solver(sde, x)
    use_the_schemes(sde)
    use_the_errors(x)
    store(folder)
