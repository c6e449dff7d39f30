import itertools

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


@pytest.mark.parametrize("steps", [(8, 16, 32), (8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 480)])
def test_the_plot_has_reference_slopes_and_no_labels_that_touch(steps):
    sde = ng.SDE.from_equations("dx = -x dt + x dW")
    ax = ng.convergence(sde, 1, (0, 1), steps=steps, schemes=["em", "nsem"], paths=50, seed=1).plot()
    ax.figure.canvas.draw()
    lines = [line.get_xydata() for line in ax.lines if line.get_label().startswith("slope")]
    assert [np.polyfit(*np.log(line.T), 1)[0] for line in lines] == pytest.approx([0.5, 1, 2])
    boxes = [label.get_window_extent() for label in ax.get_xticklabels(which="both") if label.get_text()]
    boxes += [ax.get_legend().get_window_extent()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert not boxes[-1].overlaps(ax.get_window_extent())
