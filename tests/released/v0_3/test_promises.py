"""Programs written for version 0.3.0 keep running, and what it stored opens whole. Never write `files/` anew."""

import json
from pathlib import Path

import numpy as np
import pytest

import nsemgen as ng
from tests.helpers import with_keys_of
from tests.released.test_promises import CLOSE
from tests.released.v0_3 import program

FILES = Path(__file__).with_name("files")


def test_the_program_runs_and_what_it_stored_opens_whole(tmp_path):
    program.run(tmp_path)
    for name in program.MODEL_FILES:
        old, new = ng.load(FILES / f"{name}.npz"), ng.load(tmp_path / f"{name}.npz")
        assert old.sde == new.sde == ng.SDE.from_file(FILES / f"{name}.toml")
        for member in ("scheme", "options", "params", "t_span", "h", "seed", "paths", "verified"):
            assert getattr(old, member) == getattr(new, member), member
        np.testing.assert_allclose(old.x, new.x, **CLOSE)
        old, new = (json.loads((folder / f"{name}.json").read_text()) for folder in (FILES, tmp_path))
        del old["nsemgen"]
        assert with_keys_of(old, new) == old
    old, new = (json.loads((folder / "fit.json").read_text()) for folder in (FILES, tmp_path))
    assert old["version"] == new["version"] and old.keys() <= new.keys()
    assert new["params"] == pytest.approx(old["params"], rel=1e-4) and new["loglik"] == pytest.approx(old["loglik"])
