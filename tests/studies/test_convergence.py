import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from tests import models


def test_errors_against_a_formula_match_what_is_known():
    x, t, W, rate, sigma = sp.symbols("x t W lambda sigma")
    exact = x * sp.exp((-rate - sigma**2 / 2) * t + sigma * W)
    study = ng.convergence(models.decay(), 2, (0, 1), steps=(4, 8, 16), schemes=["em", "fitted"], exact=exact, seed=1)
    bias = 2 * np.abs((1 - study.h) ** (1 / study.h) - np.exp(-1))
    assert (np.abs(study.weak["em"] - bias) < 4 * study.weak_stderr["em"]).all()
    assert study.weak_order["em"] == pytest.approx(1, abs=0.15)
    assert (study.weak["fitted"] < 4 * study.weak_stderr["fitted"]).all()
    assert study.plot().get_xscale() == "log"
    assert "exact solution" in repr(study)


def test_a_fine_reference_serves_where_there_is_no_formula():
    study = ng.convergence(models.sir(), [0.9, 0.1, 0], (0, 5), steps=(10, 20, 40), paths=500, seed=1)
    assert (np.diff(study.strong["matched"]) < -4 * study.strong_stderr["matched"][:-1]).all()


def test_steps_are_counts():
    with pytest.raises(ng.ModelError, match="counts steps"):
        ng.convergence(models.decay(), 1, (0, 1), steps=(0.1, 0.05))
