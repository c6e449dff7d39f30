"""What a wide block does to save time gives the very paths of a narrow one, which cannot do it."""

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng

x = sp.Symbol("x")
MODELS = {
    "one channel": ("dx = (k*x - x^3) dt + dW", None),
    "a switch in time": ("dx = (where(t > 1.37, 2, 0) + sin(3*t) - k*x^3) dt + dW", None),
    "two channels and a stop": ("dx = (y - k*x^3) dt + dW1; dy = -4*y dt + x dW2", x > 1.2),
}


@pytest.mark.parametrize("name", MODELS)
def test_parts_taken_together_are_those_of_the_substeppers(name):
    text, stop = MODELS[name]
    solver = ng.compile(ng.SDE.from_equations(text), stop=stop)
    k, start = np.random.default_rng(1).uniform(0.5, 3, 2048), [0.5] * len(solver.sde.state)

    def solve(paths):
        return solver.solve(start, (0, 4), h=0.5, params={"k": k[:paths]}, seed=1, verify=False)

    wide = solve(2048)
    assert wide.substeps > 2
    assert np.array_equal(solve(3).x, wide.x[:3])


@pytest.mark.parametrize("scheme", ["matched", "em"])
def test_packing_the_survivors_changes_no_path(scheme):
    solver = ng.compile(ng.SDE.from_equations("dx = -k*x dt + dW"), scheme, stop=x > 1)
    settings = {"h": 0.02, "params": {"k": np.linspace(0.5, 2, 3000)}, "seed": 1, "verify": False}
    packed, never = (solver.solve(0, (0, 10), save_at=times, **settings) for times in ([1.02, 5.011, 9], None))
    assert 0.5 < packed.stopped.share < 1
    assert np.array_equal(packed.stop_time, never.stop_time, equal_nan=True)
    assert np.array_equal(packed.x[:, ::2], never.x[:, [51, 450]])


@pytest.mark.parametrize("steps", [1, 100])
def test_times_off_the_grid_keep_a_stopped_martingale(steps):
    solver = ng.compile(ng.SDE(x, 0, 1), stop=x >= 0.5)
    run = solver.solve(0, (0, 1), h=1 / steps, paths=200_000, seed=1, save_at=[0.1003, 0.4321], verify=False)
    assert (abs(run.mean(x)) < 3.5 * run.stderr(x)).all()
