import runpy

import pytest
from matplotlib import pyplot

from tests.helpers import ROOT

QUICK = {"decay", "cir", "sir", "repair", "paper_page"}
SCRIPTS = [
    pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.stem not in QUICK))
    for path in sorted((ROOT / "examples").glob("*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_passes_its_own_checks_at_a_small_size(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NSEMGEN_BACKEND")  # as users get it
    runpy.run_path(str(script))["main"](paths=400)
    pyplot.close("all")
    assert len(list(tmp_path.glob("*.png"))) == {"paper": 7, "decay": 0}.get(script.stem, 1)
    shown = {"paper": "1.246317 for nsem", "dosing": '"kalman" (exact)', "weekly_cases": "Read 78 rows of cases"}
    shown |= {"forecast": "pseudo-marginal"}
    assert shown.get(script.stem, "Verdict: invariant") in capsys.readouterr().out
