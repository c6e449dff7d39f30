"""D, S and the step sizes over a part of the box."""

import json
import math
import pickle

import pytest
import sympy as sp

import nsemgen as ng
from nsemgen.cli import main
from tests import models
from tests.helpers import ROOT, allow_warnings
from tests.models import POSITIVE, positive, scalar

LOGISTIC = scalar("x*(1 - x) dt + x/5 dW", POSITIVE)
SIR_FILE = ROOT / "examples" / "sir.toml"


def ends(bound):
    return bound.lower, bound.upper


def test_a_working_range():
    whole, part = ng.analyze(LOGISTIC), ng.analyze(LOGISTIC, within={sp.Symbol("x"): (0, 10)})
    assert (whole.D.lower, whole.ranges, whole.max_step(0.01, 1)) == (math.inf, None, 0)
    assert (*ends(part.D), *ends(part.S)) == pytest.approx((9, 9, 0.2, 0.2))
    assert (part.verdict, part.ranges, part.D.expr) == ("invariant", {"x": (0, 10)}, 9)
    assert "only while a path stays there" in str(part)
    assert 0 < part.max_step(0.01, 1) < part.h0(0.01) < 1
    assert [json.loads(c.to_json())["version"] for c in (whole, part)] == [1, 2]
    assert pickle.loads(pickle.dumps(part)).D == part.D


@pytest.mark.parametrize(
    ("sde", "within", "d", "s"),
    [
        (models.cir(), (4, 9), 1, 0.5),
        (scalar("-x*log(x) dt + x dW", POSITIVE), (None, 3), math.log(3), 1),
        (scalar("(x - a)*(5 - x) dt + (x - a)^2 dW", ("a", None), a=1), (2, 8), 3, 7),
        (scalar("(x - pi)*(5 - x) dt", ("pi", None)), (4, 8), 3, 0),
        (scalar("-x^3 dt + dW"), (-1, 2), 12, 0),
    ],
    ids=["away from the face", "Gompertz", "a bound with a parameter", "an irrational bound", "no face"],
)
def test_the_same_quotients_over_less(sde, within, d, s):
    part = ng.analyze(sde, within={"x": within})
    assert (*ends(part.D), *ends(part.S)) == pytest.approx((d, d, s, s), rel=0.01)


def test_the_verdict_speaks_of_the_whole_box():
    assert ng.analyze(scalar("dW", POSITIVE), within={"x": (1, 2)}).verdict == "not_invariant"


def test_the_epidemic_from_its_start():
    part = ng.analyze(ng.SDE.from_file(SIR_FILE), x0={"S": 0.99, "I": 0.01, "R": 0})
    assert (*ends(part.D), *ends(part.S)) == pytest.approx((0.5, 0.5, 0.3, 0.3))
    assert part.ranges == dict.fromkeys("SIR", (0, 1))
    assert "noise bound S" in str(part)
    assert "S is the model's state" in str(part)
    assert "stays there" not in str(part)


@allow_warnings
def test_the_safe_step_from_a_start_is_safe():
    sde = ng.SDE.from_file(SIR_FILE)
    h = ng.analyze(sde, x0=[0.99, 0.01, 0]).max_step(0.05, 30)
    assert ng.compile(sde, "nsem").solve([0.99, 0.01, 0], (0, 30), h=h, paths=20_000, seed=1).exits < 0.05 * 20_000


@pytest.mark.parametrize(("rate", "most"), [("A + 2B", 2), ("4*A*B", 1), ("A*B*exp(-A)", 0.16112)])
def test_states_that_a_law_ties_cannot_all_be_large_at_once(rate, most):
    sde = positive(f"dA = (B - A)/100 dt; dB = (A - B)/100 dt; dx = -x*({rate}) dt")
    bound = ng.analyze(sde, x0=[0.3, 0.7, 1]).D
    assert 0.98 * most <= bound.lower <= most * (1 + 1e-5)
    assert most * (1 - 1e-5) <= bound.upper <= 1.04 * most


def test_two_laws_at_a_tiny_scale():
    sde = positive("r = 1e9*E*S - C; dE = (C - r) dt; dS = -r dt; dC = (r - C) dt; dP = C dt")
    part = ng.analyze(sde, x0=[1e-9, 5e-9, 0, 0])
    assert (part.ranges["C"], part.ranges["S"], part.D.upper) == ((0, 1e-9), (0, 5e-9), pytest.approx(5))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"within": {"y": (0, 1)}}, "'y'"),
        ({"within": {"x": (-2, -1)}}, "leaves nothing"),
        ({"within": {"x": (3, 1)}}, "empty"),
        ({"within": {"x": (0, sp.Symbol("K"))}}, "finite number"),
        ({"x0": -1}, "outside the box"),
        ({"x0": 5, "within": {"x": (0, 1)}}, "outside its working range"),
        ({"x0": [[1], [2]]}, "one start"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ng.ModelError, match=message):
        ng.analyze(LOGISTIC, **keywords)


def test_check_adds_the_bounds_from_the_files_start(capsys):
    assert main(["check", str(SIR_FILE), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["version"], record["D"]["upper"]) == (1, "inf")
    assert [record["from_start"][name]["upper"] for name in "DS"] == pytest.approx([0.5, 0.3])
    assert main(["check", str(SIR_FILE)]) == 0
    assert "max_step" in capsys.readouterr().out.partition("Bounds from the start")[2]
