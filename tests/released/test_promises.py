"""Programs written for version 0.1.0 keep running, and what it stored opens whole. Never write `files/` anew."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib import pyplot

import nsemgen as ng
from tests.helpers import allow_warnings, with_keys_of
from tests.released import program, seeded_runs

FILES = Path(__file__).with_name("files")
CLOSE = {"rtol": 1e-11, "atol": 1e-14}  # a processor that cannot fuse a product and a sum rounds otherwise


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The folder in which the released program has run under this version."""
    folder = tmp_path_factory.mktemp("released")
    program.run(folder)
    pyplot.close("all")
    return folder


@allow_warnings
@pytest.mark.parametrize("scheme", seeded_runs.SCHEMES)
@pytest.mark.parametrize("model", seeded_runs.MODELS)
def test_a_named_scheme_gives_its_old_paths(model, scheme):
    with np.load(FILES / "seeded_paths.npz") as stored:
        np.testing.assert_allclose(seeded_runs.paths(model, scheme), stored[f"{model} {scheme}"], **CLOSE)


@pytest.mark.parametrize("name", ["paths.npz", "statistics.npz"])
def test_a_saved_solution_opens_whole(written, name):
    old, new = ng.load(FILES / name), ng.load(written / name)
    assert old.sde == new.sde == ng.SDE.from_file(FILES / "model.toml")
    for member in ("scheme", "options", "params", "t_span", "h", "seed", "paths", "exits", "fitted_steps", "keep"):
        assert getattr(old, member) == getattr(new, member), member
    for statistic in ("mean", "var", "min", "max"):
        np.testing.assert_allclose(getattr(old, statistic)(), getattr(new, statistic)(), **CLOSE)


def test_tables_keep_their_columns_and_attributes(written):
    old, new = (xarray.load_dataset(folder / "paths.nc") for folder in (FILES, written))
    xarray.testing.assert_allclose(old, new.drop_vars(["x0_x", "x0_y"]), **CLOSE)
    assert old.attrs.keys() <= new.attrs.keys()
    old, new = (np.genfromtxt(folder / "paths.csv", delimiter=",", names=True) for folder in (FILES, written))
    assert old.dtype == new.dtype
    np.testing.assert_allclose(old.tolist(), new.tolist(), **CLOSE)


def test_a_certificate_keeps_every_key_and_its_meaning(written):
    old, new = (json.loads((folder / "certificate.json").read_text()) for folder in (FILES, written))
    del old["nsemgen"]
    assert with_keys_of(old, new) == old


def test_an_exported_module_keeps_its_interface(written):
    module = runpy.run_path(str(written / "exported.py.txt"))
    t, x = module["solve"](x0={"x": 1, "y": 0}, t_span=(0, 2), h=0.1, paths=5, seed=7)
    stored = ng.load(FILES / "paths.npz")
    assert np.array_equal(t, stored.t)
    np.testing.assert_allclose(x, stored.x, **CLOSE)
    assert (module["STATES"], module["BOUNDS"], module["VALUES"]) == (("x", "y"), ((0, np.inf),) * 2, (0.5, 0.3))
