import csv
import json
import sys

import numpy as np
import pytest
import sympy as sp
import xarray
from matplotlib import pyplot

import nsemgen as ng
from nsemgen.results import storage
from tests import models
from tests.helpers import ROOT

x, t, K = sp.symbols("x t K")
FORMULA = "=HYPERLINK(1), a/b"


def rich_run(keep):
    """A run that uses every part of the format."""
    rate = sp.Symbol("rate", positive=True)
    drift = ng.table("u", [0, 2], [1, 3])(t) - rate * x + sp.Piecewise((0.1, x < 1), (0, True))
    sde = ng.SDE(
        x, drift, [x / 5, x / 7], domain={x: (0, None)}, time=t, params={rate: 1}, correlation=[[1, 0.3], [0.3, 1]]
    )
    u = sp.Symbol("u")
    solver = ng.compile(
        sde,
        "nsem",
        alpha=3.5,
        denominator=sp.Lambda(u, 1 / (1 + u)),
        observe={FORMULA: sp.Max(x - K, 0)},
        stop=x >= 1.5,
    )
    return solver.solve(1, (0, 1), h=0.25, seed=2**63 + 1, params={K: np.linspace(0, 1, 6)}, keep=keep)


def assert_same(a, b):
    for name, value in vars(a).items():
        if name not in ("_columns", "_reduced"):
            np.testing.assert_equal(getattr(b, name), value, err_msg=name)
    assert a.names == b.names
    for statistic in ("mean", "var", "min", "max"):
        np.testing.assert_equal(getattr(b, statistic)(), getattr(a, statistic)())


@pytest.fixture(scope="module")
def sir():
    return ng.compile(models.sir()).solve([0.99, 0.01, 0], (0, 10), h=0.5, paths=30, seed=1)


def test_shapes_and_statistics(sir):
    assert (sir.t.shape, sir.x.shape, sir["I"].shape, sir.mean().shape) == ((21,), (30, 21, 3), (30, 21), (21, 3))
    np.testing.assert_allclose(sir.stderr(sp.Symbol("I")), sir.x[..., 1].std(0, ddof=1) / 30**0.5, atol=1e-17)
    np.testing.assert_allclose(sir.quantile(0.5), np.median(sir.x, axis=0))
    assert "30 paths" in repr(sir)
    with pytest.raises(ng.ModelError, match="Did you mean 'I'"):
        sir["i"]


@pytest.mark.parametrize("keep", ["paths", "stats"])
def test_npz_is_read_back_whole(tmp_path, keep):
    run = rich_run(keep)
    run.save(tmp_path / "run.npz")
    assert_same(run, ng.load(tmp_path / "run.npz"))


def test_a_file_in_format_1_still_opens():
    stored, fresh = ng.load(ROOT / "tests" / "released" / "files" / "tables_and_options.npz"), rich_run("paths")
    assert (stored.sde, stored.seed, stored.stop, stored.options) == (fresh.sde, fresh.seed, fresh.stop, fresh.options)
    free = np.isnan(stored.stop_time) & np.isnan(fresh.stop_time)  # the times of crossings have been corrected since
    assert free.sum() >= 2
    np.testing.assert_allclose(stored[FORMULA][free], fresh[FORMULA][free], rtol=1e-12)


def test_other_files_are_refused(tmp_path, sir):
    path = tmp_path / "run.npz"
    np.savez(path, header=np.frombuffer(json.dumps({"format": storage.FORMAT, "version": 99}).encode(), np.uint8))
    with pytest.raises(ng.ModelError, match="version 99"):
        ng.load(path)
    sir.save(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ng.ModelError, match="damaged"):
        ng.load(path)
    with pytest.raises(ng.ModelError, match=r"\.npz, \.csv or \.nc"):
        sir.save(tmp_path / "run.xlsx")


def test_csv_keeps_every_digit_and_keeps_names_as_text(tmp_path):
    run = rich_run("paths")
    run.save(tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header == ["path", "time", "x", "'" + FORMULA]
    assert np.array_equal(np.array(rows, dtype=float)[:, 2], run["x"].ravel())


@pytest.mark.parametrize("keep", ["paths", "stats"])
def test_xarray_pandas_and_netcdf(tmp_path, keep):
    run = rich_run(keep)
    run.save(tmp_path / "run.nc")
    stored, frame = xarray.load_dataset(tmp_path / "run.nc"), run.to_dataframe()
    assert stored.attrs["version"] == 1
    for data in (stored, run.to_xarray()):
        np.testing.assert_allclose(
            data["x"].mean("path") if keep == "paths" else data["mean"].sel(state="x"), run.mean(x)
        )
    np.testing.assert_allclose(frame["x"].groupby("time").mean() if keep == "paths" else frame["x_mean"], run.mean(x))


def test_a_failed_write_leaves_the_old_file(tmp_path, sir, monkeypatch):
    def fail(run, path):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "run.csv").write_text("old")
    monkeypatch.setitem(storage._WRITERS, ".csv", fail)
    with pytest.raises(OSError, match="disk full"):
        sir.save(tmp_path / "run.csv")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("run.csv", "old")]


def test_plots(sir):
    assert [ax.get_ylabel() for ax in sir.plot()] == ["S", "I", "R"]
    ax = pyplot.subplots()[1]
    assert sir.plot("I", ax=ax) is ax
    assert ax.get_legend_handles_labels()[1] == ["mean", "sample paths", "90% of paths", "face of the box"]
    assert np.array_equal(ax.lines[0].get_ydata(), sir.mean("I"))
    assert rich_run("stats").plot().get_xlabel() == "t"
    pyplot.close("all")


def test_a_missing_extra_gives_the_line_that_installs_it(sir, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[data\]"'):
        sir.to_xarray()
