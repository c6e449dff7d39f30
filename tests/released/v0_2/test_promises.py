"""Programs written for version 0.2.0 keep running, and what it stored opens whole. Never write `files/` anew."""

import json
from pathlib import Path

import numpy as np
import pytest

import nsemgen as ng
from tests.helpers import allow_warnings, with_keys_of
from tests.released.test_promises import CLOSE
from tests.released.v0_2 import program, seeded_runs

FILES = Path(__file__).with_name("files")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The folder in which the released program has run under this version."""
    folder = tmp_path_factory.mktemp("released")
    program.run(folder)
    return folder


@allow_warnings
@pytest.mark.parametrize("name", seeded_runs.RUNS)
def test_a_named_scheme_gives_its_old_paths(name):
    with np.load(FILES / "seeded_paths.npz") as stored:
        np.testing.assert_allclose(seeded_runs.paths(name), stored[name], **CLOSE)


def test_what_was_stored_opens_whole(written):
    for name in (*program.MODEL_FILES, "later"):
        old, new = ng.load(FILES / f"{name}.npz"), ng.load(written / f"{name}.npz")
        assert old.sde == new.sde == ng.SDE.from_file(FILES / f"{name.replace('later', 'jumping')}.toml")
        for member in ("scheme", "options", "observe", "params", "t_span", "h", "seed", "paths", "keep", "substeps"):
            assert getattr(old, member) == getattr(new, member), member
        np.testing.assert_allclose(old.mean(), new.mean(), **CLOSE)
        np.testing.assert_allclose(old.quantile([0.1, 0.8]), new.quantile([0.1, 0.8]), **CLOSE)
    for name in (*program.MODEL_FILES, "ranged"):
        old, new = (json.loads((folder / f"{name}.json").read_text()) for folder in (FILES, written))
        del old["nsemgen"]
        assert with_keys_of(old, new) == old
    old, new = (json.loads((folder / "estimate.json").read_text()) for folder in (FILES, written))
    assert (old["version"], old.keys()) == (new["version"], new.keys())
    assert abs(old["value"] - new["value"]) <= old["error"] + new["error"]


def test_a_stored_run_goes_on():
    stored, later = ng.load(FILES / "jumping.npz"), ng.load(FILES / "later.npz")
    np.testing.assert_allclose(ng.compile(stored.sde, "em").solve(stored, (3, 4), h=0.25).x, later.x, **CLOSE)
