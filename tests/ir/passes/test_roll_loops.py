import runpy

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from benchmarks import workloads
from nsemgen.compiler import generate
from nsemgen.ir.passes import roll_loops
from tests.helpers import allow_warnings


def network(n):
    """Cells of two degrees and sizes far apart, with a forcing, a parameter and a rate for each, and a follower."""
    lines = []
    for i in range(n):
        inflow = " + ".join(
            f"{0.1 + 0.01 * k}*x{(3 * i + k) % n}/{10.0 ** ((3 * i + k) % n % 5)}" for k in range(1 + i % 2)
        )
        lines.append(f"dx{i} = ({10.0 ** (i % 5)}*({inflow} + 1 + sin(t + {i})) - k{i}*x{i}) dt + 0.3*sqrt(x{i}) dW{i}")
        lines.append(f"dy{i} = (atan(x{i}) - {i + 2}*y{i}) dt + y{i}*(1 - y{i})/5 dW{100 + i}")
    domain = {f"x{i}": (0, None) for i in range(n)}
    return ng.SDE.from_equations("\n".join(lines), domain=domain, params={f"k{i}": 1 + i for i in range(n)})


@pytest.fixture
def roll_small_models(monkeypatch):
    monkeypatch.setattr(roll_loops, "_LARGE", 0)
    monkeypatch.setattr(roll_loops, "_FEWEST_USES", 2)


@pytest.mark.slow
@allow_warnings
@pytest.mark.parametrize(
    ("sde", "scheme"),
    [(workloads.oscillators(6), "matched"), *((network(6), scheme) for scheme in ("matched", "fitted", "em"))],
    ids=["oscillators", "matched", "fitted", "em"],
)
def test_rolled_code_takes_the_same_paths(sde, scheme, request):
    first, second = sde.state[:2]
    features = {"fast": True, "stop": first > 1.6, "observe": {"area": ng.integral(second), "top": ng.maximum(first)}}
    settings = {"h": 0.25, "paths": 50, "seed": 1, "save_at": [0.3, 1]}
    starts = np.linspace(0.1, 0.9, len(sde.state))
    plain = ng.compile(sde, scheme, **features)
    assert "_shape_1" not in plain.source
    request.getfixturevalue("roll_small_models")
    rolled = ng.compile(sde, scheme, **features)
    assert "_shape_1" in rolled.source
    ours, theirs = (solver.solve(starts, (0, 1), **settings) for solver in (rolled, plain))
    for name in ours.names:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-7, atol=1e-9)
    assert (ours.substeps, ours.stopped.share) == (theirs.substeps, theirs.stopped.share)


@pytest.mark.slow
def test_the_code_does_not_grow_with_a_lattice():
    small, large = (generate(workloads.species_equations(n)).source for n in (30, 60))
    assert large.count("side_by_side(") <= small.count("side_by_side(") + 2


@pytest.mark.slow
def test_named_schemes_are_rolled_only_when_asked(roll_small_models, tmp_path):
    sde, x = workloads.oscillators(3), sp.Symbol("x0")
    assert "_shape" not in generate(sde, "em").source
    solver = ng.compile(sde, "em", fast=True)
    solver.export(tmp_path / "solver.py")
    run = solver.solve([0, 1, 2], (0, 1), h=0.1, paths=20, seed=1)
    assert np.array_equal(runpy.run_path(str(tmp_path / "solver.py"))["solve"]([0, 1, 2], (0, 1), 0.1, 20, 1)[1], run.x)
    run.save(tmp_path / "run.npz")
    assert ng.load(tmp_path / "run.npz").options == {"fast": True}
    assert not np.allclose(ng.compile(sde, "em").solve([0, 1, 2], (0, 1), h=0.1, paths=20, seed=1)[x], run[x])
    with pytest.raises(ng.ModelError, match="True or False"):
        ng.compile(sde, "em", fast="yes")
