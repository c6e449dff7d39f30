"""A run goes on from a solution."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from nsemgen.cli import main
from tests import models
from tests.helpers import ROOT, allow_warnings, assert_variance
from tests.models import positive, scalar

FORCED = positive("dx = x*(1 + sin(5t) - k*x) dt + x/2 dW1; dy = (x - y) dt + y/3 dW2 + y/5 dW3", params={"k": 1})
x = sp.Symbol("x")


@pytest.mark.thinned(2)
@allow_warnings
@pytest.mark.parametrize("paths", [3, 300])
@pytest.mark.parametrize("scheme", ["matched", "nsem"])
def test_windows_equal_one_long_run(scheme, paths, tmp_path):
    solver = ng.compile(FORCED, scheme, stop=x >= 1.6, observe={"clock": sp.Symbol("t")})
    first = {"seed": 5, "params": {"k": np.linspace(0.5, 1, paths)}}
    whole = solver.solve([1, 1], (0.1, 2.05), h=0.1, save_at=[0.4, 0.73, 1.1, 1.57, 2.05], **first)
    run = solver.solve([1, 1], (0.1, 0.4), h=0.1, **first)
    run.save(tmp_path / "run.npz")
    solver.solve(ng.load(tmp_path / "run.npz"), (0.4, 1.1), h=0.1, save_at=[0.73, 1.1]).save(tmp_path / "run.npz")
    middle = ng.load(tmp_path / "run.npz")
    with ThreadPoolExecutor(2) as pool:
        last = solver.solve(middle, (1.1, 2.05), h=0.1, save_at=[1.57, 2.05], executor=pool)
    assert np.array_equal(np.concatenate([middle.x, last.x], axis=1), whole.x[:, 1:])
    assert np.array_equal(last.stop_time, whole.stop_time, equal_nan=True)
    assert np.array_equal(last["clock"], whole["clock"][:, 3:])
    assert paths < 9 or 0 < middle.stopped.share < last.stopped.share < 1


@pytest.mark.parametrize(("h", "later"), [(0.25, {"h": 0.25, "seed": 1}), (0.3, {"h": 0.3}), (0.25, {})])
def test_the_noise_is_new_whatever_the_grid(h, later):
    solver = ng.compile(scalar("dW"))
    run = solver.solve(solver.solve(0, (0, 1), h=h, paths=100_000, seed=1), (1, 2), save_at=[2], **later)
    assert_variance(run["x"], 2)


def test_another_model_takes_the_states_by_name_and_keeps_its_own_values():
    run = ng.compile(positive("dx = k dt; dy = 0 dt", params={"k": 1})).solve([0, 5], (0, 1), params={"k": 2})
    later = ng.compile(positive("dy = k*x dt; dx = 0 dt", params={"k": 3})).solve(run, (1, 2))
    assert later.x[0, -1] == pytest.approx([11, 2])


@allow_warnings
def test_paths_that_left_the_box_or_broke_go_on_as_they_are():
    solver = ng.compile(models.cir(), "em")
    whole, run = (solver.solve(0.5, (0, end), h=0.5, paths=200, seed=1) for end in (3, 2))
    assert run.nonfinite > 0
    assert np.array_equal(solver.solve(run, (2, 3), h=0.5).x, whole.x[:, 4:], equal_nan=True)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"keep": "stats"}, {}, 'keep="paths"'),
        ({"save_at": [0.5]}, {}, "Add its end to save_at"),
        ({}, {"t_span": (0, 2)}, "must start there"),
        ({}, {"paths": 5}, "disagree"),
    ],
)
def test_what_cannot_go_on_is_refused(first, second, message):
    solver = ng.compile(scalar("dW"))
    with pytest.raises(ng.ModelError, match=message):
        solver.solve(solver.solve(0, (0, 1), paths=3, **first), **({"t_span": (1, 2)} | second))


def test_stopped_paths_need_a_solver_that_stops():
    run = ng.compile(scalar("dt"), stop=x >= 0.5).solve(0, (0, 1))
    with pytest.raises(ng.ModelError, match="stop condition"):
        ng.compile(scalar("dt")).solve(run, (1, 2))


def test_from_the_command_line(tmp_path):
    def run(name, *flags):
        assert main(["run", str(ROOT / "examples" / "cir.toml"), "--out", str(tmp_path / name), *flags]) == 0
        return ng.load(tmp_path / name)

    whole = run("whole.npz", "--paths", "9", "--seed", "1", "--t-span", "0", "2", "--set", "theta=1")
    run("part.npz", "--paths", "9", "--seed", "1", "--t-span", "0", "1", "--set", "theta=1")
    rest = run("part.npz", "--from", str(tmp_path / "part.npz"), "--t-span", "1", "2")
    assert np.array_equal(rest.x, whole.x[:, 20:])
