"""numba and the translator give the same bits, and the cache holds only what is sound."""

import pickle
import shutil

import numpy as np
import pytest
import sympy as sp
from numba.core import event

import nsemgen as ng
from benchmarks import workloads
from nsemgen.compiler import generate
from tests import models
from tests.helpers import ROOT, allow_warnings, python

x, y, t = sp.symbols("x y t")
SPECIAL = sp.erf(x) + sp.gamma(2 + sp.sin(x)) + sp.loggamma(2 + y**2) + sp.Mod(t, 0.3) + sp.atan2(x, 2) + sp.asinh(x)
CASES = {
    "heston": (models.heston, "matched", [0.04, 100], {}),
    "functions": (
        lambda: ng.SDE([x, y], [SPECIAL - x, ng.table("u", [0, 2], [1, 2])(t) - sp.besseli(1, y)], sp.eye(2), time=t),
        "em",
        [0, 1],
        {"observe": {"z": sp.exp(x) * abs(y) ** 0.3}},
    ),
    "barriers": (
        lambda: ng.SDE(x, -x, 1, jumps=[ng.Jump(2, {x: 0.3})], events=[ng.Event(x >= 1, {x: 0})]),
        "em",
        [0],
        {"stop": x <= -1},
    ),
    "reactions": (lambda: ng.SDE.from_reactions("0 -> A, 9 \n 2 A -> 0, 1"), "matched", [3], {}),
}


@pytest.mark.thinned(4)
@allow_warnings
@pytest.mark.parametrize("name", CASES)
def test_the_bits_are_the_same(name):
    model, scheme, x0, keywords = CASES[name]
    with event.install_recorder("numba:run_pass") as passes:
        solvers = [ng.compile(model(), scheme, backend=backend, **keywords) for backend in ("llvm", "numba")]
    assert any(each.data["qualname"] == "step_1" for _, each in passes.buffer)
    for paths in (1, 301):
        ours, theirs = (s.solve(x0, (0, 2), h=0.25, paths=paths, seed=1, save_at=[0.6, 2]) for s in solvers)
        assert all(np.array_equal(ours[name], theirs[name]) for name in ours.names)
        assert np.array_equal(ours.stop_time, theirs.stop_time, equal_nan=True)


def test_numba_is_the_default_but_for_large_models(monkeypatch):
    monkeypatch.delenv("NSEMGEN_BACKEND")
    small, large = generate(models.heston()), generate(workloads.species_equations(30), "fitted")
    assert (small.backend, large.backend) == ("numba", "llvm")
    assert ("backend: numba" in str(small), "backend: llvm" in str(large)) == (True, True)
    assert pickle.loads(pickle.dumps(generate(models.cir(), backend="llvm"))).backend == "llvm"
    with pytest.raises(ng.ModelError, match="backend cannot be 'numbba'. Did you mean 'numba'"):
        ng.compile(models.cir(), backend="numbba")


SOLVE = """
sde = ng.SDE.from_equations("dx = -x*erf(9 + x^2)*gamma(1 + x^2/1e9) dt")  # so 0.99^100
print(round(ng.compile(sde, "em").solve(1, (0, 1), h=0.01).x[0, -1, 0], 3))
"""
UPGRADE = """
import pathlib, nsemgen as ng
{imported}
job = pathlib.Path(ng.__file__).parent / "kernels" / "abi" / "job.py"
job.write_text(job.read_text().replace('"t0 t1 h last_h origin"', '"origin last_h h t1 t0"'))
{afterwards}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("imported", "afterwards", "works"),
    [
        ("ng.compile", "", True),
        ("", "", True),
        ("ng.Step", "", False),
        ("ng.compile", "import importlib; importlib.reload(ng.kernels.abi.job)", False),
    ],
)
def test_an_upgrade_under_a_live_process_leaves_the_cache_sound(tmp_path, imported, afterwards, works):
    for folder in ("nsemgen", "templates"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    env = {"NSEMGEN_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    live = python(
        "-c", UPGRADE.format(imported=imported, afterwards=afterwards) + SOLVE, cwd=tmp_path, env=env, check=False
    )
    assert live.stdout.strip() == "0.366" if works else "Restart Python" in live.stderr
    assert (tmp_path / "cache").exists() == (not imported)
    if works:
        assert python("-c", "import nsemgen as ng" + SOLVE, cwd=tmp_path, env=env).stdout.strip() == "0.366"


@pytest.mark.slow
def test_what_numba_compiled_loads_from_the_cache_without_it():
    script = f"""
import nsemgen as ng
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    exec({SOLVE!r})
print(bool(passes.buffer))
"""
    runs = [python("-c", script, env={"NSEMGEN_BACKEND": "numba"}).stdout.split() for _ in range(2)]
    assert runs == [["0.366", "True"], ["0.366", "False"]]


FORK = """
import os, signal, threading, time, nsemgen as ng
from benchmarks import workloads
from nsemgen.forking import COMPILING
thread = threading.Thread(target=ng.compile, args=(workloads.species_equations(12),))
thread.start()
while COMPILING.acquire(blocking=False):
    COMPILING.release()
    time.sleep(0.001)
if (child := os.fork()) == 0:
    signal.alarm(100)
    os._exit(int(ng.compile(ng.SDE.from_equations("dx = 7 dt")).solve(0, (0, 1), h=1).x[0, -1, 0]))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.slow
def test_a_fork_while_another_thread_compiles():
    assert python("-c", FORK).stdout.strip() == "7"


@pytest.mark.slow
def test_numbas_switch_for_avx_is_obeyed():
    script = """
import ast
from nsemgen.codegen.native import library, translation
from nsemgen.kernels.slow_paths import relaxing
text = translation.translate([(relaxing.relaxed_share, relaxing.RELAXED_SHARE_SIGNATURE)], ast.parse(""), "")
print("ymm" in library._target_machine().emit_assembly(library.optimised(text)))
import nsemgen as ng
"""
    assert python("-c", script + SOLVE, env={"NUMBA_ENABLE_AVX": "0"}).stdout.split() == ["False", "0.366"]
