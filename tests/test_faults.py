"""Input that once crashed the machinery, or got a misleading message."""

from dataclasses import replace

import numba
import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from nsemgen.ensemble.executors import survey
from nsemgen.errors import percent
from nsemgen.kernels.abi.launch import address, spaced_rows
from tests import models
from tests.reading.test_sbml import Builder

x = sp.Symbol("x")


@pytest.mark.parametrize("recast", [np.float32, lambda a: np.asfortranarray(a, ">f8"), np.longdouble])
def test_a_run_goes_on_from_arrays_of_another_type_or_order(tmp_path, recast):
    solver = ng.compile(models.heston(), "fitted", stop=sp.Symbol("v") >= 0.2)
    first = solver.solve([0.04, 100], (0, 1), h=0.01, paths=200, seed=1, save_at=[0.5, 1])
    first.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as stored:
        np.savez(tmp_path / "cast.npz", **{key: a if key == "header" else recast(a) for key, a in stored.items()})
    expected = solver.solve(first, (1, 1.01), h=0.01)
    changed = replace(first, _kept=recast(first._kept), _stop_times=recast(first._stop_times))
    for earlier in (ng.load(tmp_path / "cast.npz"), changed):
        found = solver.solve(earlier, (1, 1.01), h=0.01)
        np.testing.assert_allclose(found.x, expected.x, rtol=1e-3, atol=1e-7)
        np.testing.assert_allclose(found.stop_time, expected.stop_time, rtol=1e-6)


def test_a_file_whose_arrays_do_not_fit_is_refused(tmp_path):
    ng.compile(ng.SDE(x, 0, 1), "em", stop=x > 1).solve(0, (0, 1), h=0.5, paths=9).save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as stored:
        np.savez(tmp_path / "cut.npz", **{**stored, "stop_times": stored["stop_times"][:3]})
    with pytest.raises(ng.ModelError, match="damaged"):
        ng.load(tmp_path / "cut.npz")


def test_a_kernel_gets_no_array_but_the_one_that_it_expects():
    good = np.zeros((4, 3, 6))
    assert address(good, (4, 3, 6)) == good.ctypes.data
    assert spaced_rows(good[..., 2:4], (4, 3, 2)) == (good.ctypes.data + 16, 6)
    for bad in (
        good.astype("f4"),
        good.astype(">f8"),
        np.asfortranarray(good),
        good[:2],
        np.zeros((4, 3, 12))[..., ::2],
    ):
        with pytest.raises(TypeError, match="A kernel needs"):
            address(bad, (4, 3, 6))
        with pytest.raises(TypeError, match="A kernel needs"):
            spaced_rows(bad, (4, 3, 6))


def test_every_worker_of_a_large_cluster_is_seen():
    class Client:  # as in the releases of Dask from 2025.4 on
        def run(self, *args, **keywords):
            return {}

        def scheduler_info(self, n_workers=5):
            limits = [9e9] * 6 + [1e9]
            return {"workers": {k: {"memory_limit": m} for k, m in enumerate(limits) if k < n_workers or n_workers < 0}}

    assert survey(Client()) == 1e9


def test_a_numba_function_in_a_model_points_to_tables():
    jitted = numba.njit(lambda u: -u)
    with pytest.raises(ng.ModelError, match="nsemgen.table"):
        ng.SDE(x, jitted, 1)
    assert jitted(2.0) == -2


@pytest.mark.parametrize("fence", ["```toml\n{}\n```", "Here it is:\r\n\r\n~~~\r\n{}\r\n~~~\r\nEnjoy.", "```\n{}"])
def test_a_model_file_inside_a_markdown_fence(tmp_path, fence):
    text = 'equations = "dx = -k*x dt + dW"\nparams = { k = 2 }'
    (tmp_path / "model.toml").write_text(fence.format(text), encoding="utf-8")
    assert ng.SDE.from_file(tmp_path / "model.toml") == ng.SDE.from_equations("dx = -k*x dt + dW", params={"k": 2})


def test_sbml_inside_a_fence_and_two_fences(tmp_path):
    builder = Builder(tmp_path)
    builder.species("A")
    builder.reaction("birth", [], ["A"], "2")
    xml = builder.write().read_text(encoding="utf-8")
    for name, text in (("plain", xml), ("fenced", f"```xml\n{xml}\n```\n"), ("two", "```\na = 1\n```\n```\n```")):
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert ng.SDE.from_file(tmp_path / "fenced") == ng.SDE.from_file(tmp_path / "plain")
    with pytest.raises(ng.ModelError, match="Line 4 opens a second Markdown fence"):
        ng.SDE.from_file(tmp_path / "two")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["em", "matched"])
def test_a_piecewise_of_hundreds_of_branches(scheme):
    t, levels = sp.Symbol("t"), np.arange(240) % 7
    forcing = sp.Piecewise(*((int(level), t < k + 1) for k, level in enumerate(levels)), (0, True))
    solver = ng.compile(ng.SDE(x, forcing, 0, time=t), scheme)
    np.testing.assert_allclose(solver.solve(0, (0, 240), h=1)[x][0, 1:], np.cumsum(levels), atol=1e-9)
    assert solver.step.py_func([0], 200.25, 0.5, [0] * len(solver.sde.channels), solver.pack())[0] == levels[200] / 2


def test_messages_name_the_true_cause():
    assert [percent(share) for share in (1, 0.996, 0.25, 0.013, 0.02, 3e-7)] == [
        "100%", "100%", "25%", "1.3%", "2%", "0.000030%",
    ]  # fmt: skip
    with pytest.raises(ng.ModelError, match="may have an index only if that has a range"):
        ng.SDE.from_equations("du[0] = -u[0] dt")
    with pytest.warns(ng.NsemgenWarning, match="a few rare values") as caught:
        ng.estimate(ng.SDE(x, 0, 1), sp.Max(x - 3.5, 0), 0, (0, 1), max_seconds=1e-6, seed=1)
    assert "event" not in str(caught[0].message)
