"""A scheme with a fixed step is right, or warns."""

import warnings

import numpy as np
import pytest

import nsemgen as ng
from benchmarks import workloads
from tests import models
from tests.models import positive
from tests.schemes.matched.cases import CASES

MISSTATED = {
    "fast source": "B",
    "fast source in a law": "[BC]",
    "binding": "[XYZ]",
    "exchange": "[AB]",
    "tanks": "[ABCD]",
    "oscillator": "[xv]",
    "gene": "[mp]",
    "trapped bead": "[xv]",
    "forcing": "x",
    "dose": "A",
    "dose in a table": "A",
}


def messages(solver, *args, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver.solve(*args, **keywords)
    return [str(warning.message) for warning in caught if "left the box" not in str(warning.message)]


@pytest.mark.thinned(2)
@pytest.mark.filterwarnings("ignore:.*(left the box|stopped being finite)")
@pytest.mark.parametrize("scheme", ["fitted", "nsem"])
@pytest.mark.parametrize("name", MISSTATED)
def test_a_misstated_model_warns_and_names_the_state(name, scheme):
    case, fault = CASES[name], rf"(of|drives) {MISSTATED[name]}\b"
    if (name, scheme) == ("gene", "nsem"):  # it leaves the box at once, and meets the root of a negative number
        fault = "stopped being finite"
    with pytest.warns(ng.NsemgenWarning, match=f'{fault}.*"matched"'):
        ng.compile(case.sde, scheme).solve(case.x0, (0, case.end), h=case.h, paths=10, seed=1)


@pytest.mark.parametrize("name", ["selection", "extinction"])
def test_fitted_warns_of_curved_models_too(name):
    case = CASES[name]
    with pytest.warns(ng.NsemgenWarning, match="misstates"):
        ng.compile(case.sde, "fitted").solve(case.x0, (0, case.end), h=case.h, seed=1)


@pytest.mark.parametrize("scheme", ["fitted", "nsem"])
@pytest.mark.parametrize(
    "text",
    [
        "dA = (where(1.003 <= t < 1.004, 1000, 0) - A) dt",
        "dA = 1000*exp(-((t - 1.01)/0.001)^2) dt",
        "dA = where(mod(t - 0.003, 0.25) < 0.001, 100, 0) dt",
        "dA = where(1.003 <= t < 1.004, 30, 0)*A dW",
    ],
)
def test_a_pulse_between_the_points_of_any_grid_warns(text, scheme):
    (message,) = messages(ng.compile(positive(text), scheme), 1, (0, 2), h=0.25)
    assert "pulse or a switch that drives A" in message


@pytest.mark.parametrize("scheme", ["fitted", "nsem"])
@pytest.mark.parametrize(
    ("name", "h"),
    [
        ("fast source", 2e-5), ("exchange", 0.005), ("oscillator", 0.002), ("gene", 0.005), ("forcing", 0.005),
        ("dose", 0.05), ("dose", 0.0007), ("dose in a table", 0.01), ("binding", 1e-4),
    ],
)  # fmt: skip
def test_a_sound_run_does_not_warn(name, h, scheme):
    case = CASES[name]
    assert messages(ng.compile(case.sde, scheme), case.x0, (0, case.end), h=h, seed=1) == []


@pytest.mark.parametrize("name", ["gbm", "heston", "sir", "hodgkin_huxley"])
def test_fitted_is_quiet_on_the_benchmarks(name):
    work = getattr(workloads, name)()
    assert work.solve(work.compile("fitted"), paths=50).exits == 0


def test_each_set_of_parameters_gets_its_own_answer():
    solver = ng.compile(positive("dA = -k*A dt; dB = (k*A - B) dt"), "fitted")
    assert [len(messages(solver, [1, 0], (0, 1), h=0.01, params={"k": k})) for k in (1, 1000, 1, 1000)] == [0, 1, 0, 1]
    assert len(messages(solver, [1, 0], (0, 1), h=0.01, params={"k": np.linspace(1, 1000, 5000)})) == 1
    with pytest.warns(ng.NsemgenWarning, match="In 1 of 2 combinations, first with k = 1000"):
        solver.sweep({"k": [1, 1000]}, [1, 0], (0, 1), h=0.01)


def test_many_replaced_normals_alone_are_no_cause_to_warn():
    assert ng.compile(models.cir(), "fitted").solve(0.01, (0, 20), h=1, paths=500, seed=1).fitted_steps > 0.5
