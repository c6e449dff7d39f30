import ast
import pkgutil
import sys
from collections import Counter

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from nsemgen import kernels
from nsemgen.codegen import stepper
from nsemgen.export.assembly import pieces_for
from tests.helpers import python

SCRIPT = """
import sys
sys.modules.update(nsemgen=None, sympy=None, mpmath=None, jinja2=None, tqdm=None, psutil=None)
import importlib.util, numpy as np
import pytest
spec = importlib.util.spec_from_file_location("exported", "exported.py")
exported = importlib.util.module_from_spec(spec)
spec.loader.exec_module(exported)
t, x = exported.solve([0.04, 1.0], (0, 1), 0.3, 301, 5)
full = exported.solve([0.04, 1.0], (0, 1), 0.3, 301, 5, save_at=[0.45, 1], full=True)
one = exported.step(np.array([0.04, 1.0]), 0.0, 0.3, np.array([0.1, -0.2]), exported.pack())
np.savez("result.npz", t=t, x=x, one=one, root=full.observed["root"], stop_time=full.stop_time)
try:
    exported.solve([-1, 1], (0, 1), 0.3)
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
def test_an_exported_module_stands_alone_and_gives_the_same_paths(tmp_path):
    v, t, odd = sp.Symbol("v"), sp.Symbol("t"), sp.Symbol('σ"""\nraise SystemExit(3)')
    rate = sp.Symbol("k\nraise SystemExit(4)")
    drift = [ng.table("u", [0, 1], [1, 2])(t) - rate * v, odd * sp.sin(t) * sp.erf(v)]
    sde = ng.SDE(
        [v, odd], drift, sp.diag(sp.sqrt(v), odd / 9), domain={v: (0, None), odd: (0, None)}, time=t, params={rate: 1}
    )
    solver = ng.compile(sde, stop=v >= 0.7, observe={"root": sp.sqrt(v) + t})
    solver.export(tmp_path / "exported.py", params={rate: 2})

    assert "inside the box" in python("-c", SCRIPT, cwd=tmp_path).stdout
    result, expected = (
        np.load(tmp_path / "result.npz"),
        solver.solve([0.04, 1], (0, 1), h=0.3, paths=301, seed=5, params={rate: 2}),
    )
    assert np.array_equal(result["t"], expected.t)
    assert np.array_equal(result["x"], expected.x)
    between = solver.solve([0.04, 1], (0, 1), h=0.3, paths=301, seed=5, params={rate: 2}, save_at=[0.45, 1])
    assert np.array_equal(result["root"], between["root"])
    assert np.array_equal(result["stop_time"], between.stop_time, equal_nan=True)
    one = solver.step.py_func([0.04, 1.0], 0.0, 0.3, [0.1, -0.2], solver.pack({rate: 2}))
    np.testing.assert_allclose(result["one"], one, rtol=1e-13)
    again = "from numba.core import event\nwith event.install_recorder('numba:run_pass') as passes: exec({!r})"
    python(
        "-c",
        again.format(SCRIPT.replace("one = exported.step", "one = 0  # ")) + "\nassert not passes.buffer",
        cwd=tmp_path,
    )
    assert 0 < between.stopped.share < 1
    header = (tmp_path / "exported.py").read_text(encoding="utf-8").partition("\nfrom")[0]
    assert all(
        fact in header for fact in ("dv = ", '"matched"', "Verdict: invariant", ng.__version__, "parameters are fixed")
    )
    with pytest.raises(ng.NotInvariantError):
        ng.compile(ng.SDE(v, rate, 0, domain={v: (0, None)})).export(tmp_path / "bad.py", params={rate: -1})


def test_the_files_of_an_export_define_no_name_twice_and_need_no_other_package():
    modules = [module.name for module in pkgutil.walk_packages(kernels.__path__, "nsemgen.kernels.")]
    never_exported = (".filters", ".loops.nodes", ".loops.couplings")  # those of a fit, and of a large family
    modules = [name for name in modules if not any(part in name for part in never_exported)]
    pieces = pieces_for([*modules, "nsemgen.export.standalone"]).values()
    names = Counter(["solve", "step", "pack", *stepper._HELPERS.values()])
    for node in (node for piece in pieces for node in ast.parse(piece.code).body):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names[node.name] += 1
        else:
            names.update(n.id for t in getattr(node, "targets", []) for n in ast.walk(t) if isinstance(n, ast.Name))
    imports = {line for piece in pieces for line in piece.imports}
    names.update(line.split()[-1] for line in imports)
    assert [name for name, count in names.items() if count > 1] == []
    usual = pieces_for([*set(modules) - {"nsemgen.kernels.math.scipy_callbacks"}, "nsemgen.export.standalone"]).values()
    packages = {line.split()[1].partition(".")[0] for piece in usual for line in piece.imports}
    assert packages - sys.stdlib_module_names == {"numpy", "numba", "llvmlite"}
    assert "__future__" not in packages
