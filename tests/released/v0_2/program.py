"""A program written against version 0.2.0. It uses what that version added to the reference, and must keep running.

It wrote `files/`. Neither it nor they may be brought up to date.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import sympy as sp
from sympy.stats import Exponential

import nsemgen as ng
from nsemgen.cli import main

MODEL_FILES = {
    "ruled": '''version = 1
equations = """
dx = (0.4 - x) dt + 0.3*sqrt(x*(1 - x - y)) dW1
dy = -y dt + 0.2*sqrt(y*(1 - x - y)) dW2
dz = -z dt + 0.5 dW3
"""
domain = { x = [0, 1], y = [0, 1], z = [0, 2] }
boundary = { z = ["reflect", "absorb"] }
constraints = ["x + y <= 1"]
outputs = { total = "x + y" }

[run]
x0 = { x = 0.2, y = 0.3, z = 1 }
t_span = [0, 1]
h = 0.125
paths = 6
seed = 3
scheme = "fitted"
''',
    "jumping": '''equations = """
dv = (1.2 - v) dt + 0.3 dW
dn = 0 dt
"""
params = { rate = 2 }

[[jumps]]
rate = "rate"
changes = { v = "exponential(5)" }

[[events]]
condition = "v >= 1"
values = { v = 0, n = "n + 1" }
name = "spike"

[run]
x0 = { v = 0, n = 0 }
t_span = [0, 3]
h = 0.25
paths = 6
seed = 4
scheme = "em"
''',
    "network": '''reactions = """
0 -> M, k
2 M <-> D, 0.01, 1
"""
params = { k = 20 }

[run]
x0 = { M = 10, D = 0 }
t_span = [0, 2]
h = 0.5
paths = 50
seed = 5
tolerance = 0.02
''',
}


class Halving(ng.Scheme):
    """A scheme of one's own, with each kind of member that the reference lists."""

    formula, guarantee, weak_order, strong_order = "x + f phi + g dW", "none", 1, 0.5
    options, counters = ("damping",), ("low",)
    adapts = coarse_bridge = repeats_increments = fast = True
    confines = lands = False

    def study(self, certificate):
        self.verdict = certificate.verdict

    def settings(self, values):
        return {"damping": self.at_least("damping", self.option("damping"), "D", values)}

    def advance(self, step):
        new = []
        for i, x in step.each(enumerate(step.x)):
            weight, _ = step.phi(step.suffix(0), step.setting("damping"), step.dt)
            step.rough(i, (8 * step.dt) ** 2)
            step.count("low", x < 0.5)
            noise = step.let("noise", step.diffusion(i, 0) * step.increment(0), "one channel")
            new.append(x + step.coefficient("f", step.system.drift[i]) * weight + noise)
        return new

    def warnings(self, run):
        assert run.h > 0 and run.steps > 0 and 0 < run.counters["low"] < 1
        return run.audit(0.0, False)


def use_a_model(x):
    shock, reset = ng.Jump(1 + x, {x: Exponential("size", 5)}, name="shock"), ng.Event(x >= 4, {x: 1}, name="reset")
    assert (shock.rate, list(shock.changes), shock.name) == (1 + x, [x], "shock")
    assert (reset.condition, dict(reset.values), reset.fires_at_start) == (x >= 4, {x: 1}, False)
    sde = ng.SDE(
        x, 0.1 - x, sp.sqrt(x) / 2, domain={x: (0, None)}, jumps=[shock], events=[reset], x0={x: 0.1},
        outputs={"twice": 2 * x}, boundary=None, constraints=None,
    )  # fmt: skip
    assert pickle.loads(pickle.dumps(sde)) == sde
    assert "shock" in "".join(str(condition.leap) for condition in ng.analyze(sde).conditions)
    run = ng.compile(sde).solve(None, (0, 10), paths=4000, seed=1, keep="quantiles")
    assert abs(run.mean(x)[-1] - 0.375) < 5 * run.stderr(x)[-1]
    counts, edges = run.histogram("twice", bins=10)
    assert (counts.shape, edges.shape, run.h, run.keep) == ((101, 10), (11,), 0.1, "quantiles")
    assert run.substeps > 1 and run.unresolved == 0 and list(run.counters) == ["fitted_steps"]
    for langevin in (False, True):
        network = ng.SDE.from_reactions("0 -> M, k \n M -> 0, 1", params={"k": 50}, langevin=langevin)
        run = ng.compile(network).solve({"M": 50}, (0, 1), paths=500, seed=1)
        assert abs(run.mean("M")[-1] - 50) < 5 * run.stderr("M")[-1]


def use_a_certificate(sde, x):
    c = ng.analyze(sde, within={x: (0, 3)})
    assert (c.ranges is not None, ng.analyze(sde).ranges, ng.analyze(sde, x0=1).verdict) == (True, None, "invariant")
    members = ("state", "bound", "side", "reachable", "kind", "unreachable_if")
    assert all(hasattr(end, name) for end in c.boundaries for name in members)


def use_a_solver(sde, x):
    observe = {"area": ng.integral(x), "top": ng.maximum(x), "low": ng.minimum(x)}
    solver = ng.compile(sde, "matched", adapt=True, tolerance=0.02, observe=observe)
    assert (solver.weak_order, solver.strong_order) == (2, 1)
    first = solver.solve(1, (0, 1), h=0.1, paths=20, seed=1)
    assert np.array_equal(
        solver.solve(first, (1, 2), h=0.1).x, solver.solve(1, (0, 2), h=0.1, paths=20, seed=1).x[:, 10:]
    )
    assert ng.compile(sde, "nsem", fast=True).solve(1, (0, 1), h=0.01, seed=1).options == {"fast": True}
    own = ng.compile(sde, Halving, damping=1).solve(1, (0, 1), h=0.25, paths=100, seed=1, save_at=[0.3, 1])
    assert (own.scheme, own.substeps, list(own.counters)) == ("halving", 2, ["low"])


def use_an_estimate(sde, x):
    found = ng.estimate(
        sde, {"end": x, "half": ng.at(x, 0.5)}, 1, (0, 1), rtol=0.02, atol=0, confidence=0.99, params={"lam": 1},
        stop=None, wrt=[x], seed=1, max_seconds=600, threads=1, executor=None, progress=False,
    )  # fmt: skip
    end = found["end"]
    assert isinstance(end, ng.Estimate) and end.converged and (end.confidence, end.seed) == (0.99, 1)
    assert abs(float(end) - np.exp(-1)) <= end.error and abs(found["half"].value - np.exp(-0.5)) <= found["half"].error
    assert end.bias + end.stderr <= end.error and end.h > 0 and end.paths > 0
    assert abs(end.gradient["x"] - np.exp(-1)) <= end.gradient_error["x"]
    return end


def store(folder, estimate):
    """Write one file of each format."""
    folder = Path(folder)
    (folder / "estimate.json").write_text(estimate.to_json(), encoding="utf-8")
    assert json.loads(estimate.to_json())["version"] == 1
    for name, text in MODEL_FILES.items():
        model = folder / f"{name}.toml"
        model.write_text(text, encoding="utf-8")
        (folder / f"{name}.json").write_text(ng.analyze(ng.SDE.from_file(model)).to_json(), encoding="utf-8")
        keep = ["--keep", "quantiles"] * (name == "network")
        assert main(["run", str(model), *keep, "--out", str(folder / f"{name}.npz")]) == 0
    ranged = ng.analyze(
        ng.SDE.from_equations("dx = x*(1 - x) dt + x/5 dW", domain={"x": (0, None)}), within={"x": (0, 3)}
    )
    (folder / "ranged.json").write_text(ranged.to_json(), encoding="utf-8")
    later = ["--from", str(folder / "jumping.npz"), "--t-span", "3", "4", "--out", str(folder / "later.npz")]
    assert main(["run", str(folder / "jumping.toml"), *later]) == 0
    network = str(folder / "network.toml")
    assert main(["run", network, "--langevin", "--no-adapt", "--tolerance", "0.1", "--step", "0.01"]) == 0
    flags = ["--rtol", "0.05", "--atol", "0", "--confidence", "0.9", "--stop", "M >= 90", "--max-seconds", "600"]
    assert main(["estimate", network, "M", *flags, "--json"]) == 0


def run(folder):
    x, lam = sp.symbols("x lam")
    sde = ng.SDE(x, -lam * x, x / 4, domain={x: (0, sp.oo)}, params={lam: 1})
    use_a_model(x)
    use_a_certificate(sde, x)
    use_a_solver(sde, x)
    store(folder, use_an_estimate(sde, x))
