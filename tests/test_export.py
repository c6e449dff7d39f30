import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from tests.helpers import python

SCRIPT = """
import sys
sys.modules.update(nsemgen=None, sympy=None, mpmath=None, jinja2=None)
import numpy as np, exported
t, x = exported.solve([0.04, 1.0], (0, 1), 0.3, 301, 5)
np.savez("result.npz", t=t, x=x)
try:
    exported.solve([-1, 1], (0, 1), 0.3)
except ValueError as error:
    print(error)
"""


def test_an_exported_module_stands_alone_and_gives_the_same_paths(tmp_path):
    v, t, odd = sp.Symbol("v"), sp.Symbol("t"), sp.Symbol('σ"""\nraise SystemExit(3)')
    rate = sp.Symbol("k\nraise SystemExit(4)")
    drift = [ng.table("u", [0, 1], [1, 2])(t) - rate * v, odd * sp.sin(t) * sp.erf(v)]
    sde = ng.SDE(
        [v, odd], drift, sp.diag(sp.sqrt(v), odd / 9), domain={v: (0, None), odd: (0, None)}, time=t, params={rate: 1}
    )
    solver = ng.compile(sde, stop=v >= 2)
    solver.export(tmp_path / "exported.py", params={rate: 2})

    assert "inside the box" in python("-c", SCRIPT, cwd=tmp_path).stdout
    result, expected = (
        np.load(tmp_path / "result.npz"),
        solver.solve([0.04, 1], (0, 1), h=0.3, paths=301, seed=5, params={rate: 2}),
    )
    assert np.array_equal(result["t"], expected.t)
    assert np.array_equal(result["x"], expected.x)
    header = (tmp_path / "exported.py").read_text(encoding="utf-8").partition("\nimport")[0]
    assert all(
        fact in header for fact in ("dv = ", '"fitted"', "Verdict: invariant", ng.__version__, "parameters are fixed")
    )
    with pytest.raises(ng.NotInvariantError):
        ng.compile(ng.SDE(v, rate, 0, domain={v: (0, None)})).export(tmp_path / "bad.py", params={rate: -1})
