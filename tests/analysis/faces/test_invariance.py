import json
import math
import pickle

import pytest
import sympy as sp

import nsemgen as ng
from tests import models
from tests.models import POSITIVE, UNIT, scalar

x, y, a, t, kappa, theta = sp.symbols("x y a t kappa theta")


def with_y(drift, y_box=UNIT, noise=x, **keywords):
    return ng.SDE([x, y], [drift, 0], [[noise], [0]], domain={x: POSITIVE, y: y_box}, **keywords)


@pytest.mark.parametrize(
    ("equation", "box", "verdict"),
    [
        ("(1 - x) dt + sqrt(1 + x) dW", POSITIVE, "not_invariant"),
        ("-x dt + 0.3 dW", POSITIVE, "not_invariant"),
        ("r*x*(1 - x/K) dt + sigma*x*(K - x) dW", (0, "K"), "invariant"),
        ("(1/x - x) dt + x dW", POSITIVE, "invariant"),
        ("(-1/x) dt + x dW", POSITIVE, "not_invariant"),
        ("dt/(4x) + dW", POSITIVE, "undecided"),
        ("a dt/x + dW", POSITIVE, "conditional"),
        ("(1 + sin(t) - x) dt + x dW", POSITIVE, "invariant"),
        ("(t - 3)^2 dt + x dW", POSITIVE, "invariant"),
        ("(1000000 - t) dt + x dW", POSITIVE, "not_invariant"),
        ("-x*log(x) dt + x dW", POSITIVE, "invariant"),
        ("x/(exp(x) - 1) dt + sqrt(max(x, 0)) dW", POSITIVE, "invariant"),
        ("where(x < 1, 2, -x) dt + min(x, 3 - x) dW", (0, 3), "invariant"),
        ("where(x > 0, -1, 0) dt", POSITIVE, "undecided"),
        ("heaviside(x, 0) dW", POSITIVE, "undecided"),
        ("cos(x) dt + sin(x) dW", (0, "pi"), "invariant"),
        ("x dt + dW", None, "invariant"),
        ("dt + x dW", (None, 0), "not_invariant"),
        ("-a^2 dt - dt", POSITIVE, "not_invariant"),
    ],
)
def test_scalar_verdicts(equation, box, verdict):
    certificate = ng.analyze(scalar(equation, box))
    assert certificate.verdict == verdict
    assert (certificate.witness is not None) == (verdict == "not_invariant")


@pytest.mark.parametrize(
    ("drift", "y_box", "verdict"),
    [
        ((y - 0.3) ** 2 - x, UNIT, "invariant"),
        (sp.expand((y - 0.3) ** 2) - x, UNIT, "invariant"),
        (sp.exp(y) - 1 - y, (None, None), "invariant"),
        (y - sp.sin(y), POSITIVE, "invariant"),
        (0.7 - y, (0, 0.7), "invariant"),
        (sp.cos(5 * y) + y**2 + 0.7, (-3, 3), "invariant"),
        (sp.cos(5 * y) + y**2 + 0.6, (-3, 3), "not_invariant"),
        (0.37 - y * sp.exp(-y), POSITIVE, "invariant"),
        (0.36 - y * sp.exp(-y), POSITIVE, "not_invariant"),
        (sp.Piecewise((-1, sp.Eq(y, 0.5)), (1, True)), UNIT, "not_invariant"),
        (abs(y - 0.5) - y + 0.5, UNIT, "invariant"),
        (y / x - x, UNIT, "invariant"),
        (sp.sqrt(y - 0.5), UNIT, "undecided"),
        (-x / (x + y), UNIT, "undecided"),
        (-x * y / (x + y), UNIT, "invariant"),
        (1 / (y - 0.5), UNIT, "not_invariant"),
    ],
    ids=str,
)
def test_verdicts_that_turn_on_another_state(drift, y_box, verdict):
    assert ng.analyze(with_y(drift, y_box)).verdict == verdict


def test_a_float_is_what_was_typed():
    sde = ng.SDE(x, x * (1 - x / 0.7), 0.3 * x * (1 - x / 0.7), domain={x: (0, 0.7)})
    assert ng.analyze(sde).verdict == "invariant"


def test_rounding_error_never_refutes():
    top = math.pi / 3.7
    for sde in (
        ng.SDE(x, 0, x * (1 - x / top), domain={x: (0, top)}),
        ng.SDE(x, 0.3 - 0.1 * (3 + x), x, domain={x: POSITIVE}),
    ):
        assert ng.analyze(sde).verdict != "not_invariant"


def test_a_narrow_dip_is_found():
    witness = ng.analyze(with_y((y - 0.3) ** 2 - 1e-10 - x)).witness
    assert witness["x"] == 0
    assert abs(witness["y"] - 0.3) < 1e-5


def test_a_time_is_a_witness():
    witness = ng.analyze(ng.SDE(x, sp.sin(t) - x, x, domain={x: POSITIVE}, time=t)).witness
    assert witness["t"] >= 0 > math.sin(witness["t"])


def test_conditions_on_parameters():
    sde = ng.SDE(x, a - x, x, domain={x: POSITIVE})
    certificate = ng.analyze(sde)
    assert (certificate.verdict, certificate.parameter_conditions) == ("conditional", a >= 0)
    assert not certificate.only_sufficient
    assert [ng.analyze(sde, {a: value}).verdict for value in (0, -1e-9)] == ["invariant", "not_invariant"]

    certificate = ng.analyze(scalar("kappa*(theta - x) dt + sigma*sqrt(x*(1 - x)) dW", UNIT))
    assert certificate.parameter_conditions == (kappa * theta >= 0) & (kappa * (1 - theta) >= 0)
    assert certificate.hypotheses == {"local_lipschitz": "fails", "linear_growth": "holds"}
    assert ng.analyze(scalar("-x dt + a dW", POSITIVE)).parameter_conditions == sp.Eq(a, 0)


def test_a_parameter_declared_positive_needs_no_condition():
    rate = sp.Symbol("rate", positive=True)
    sde = ng.SDE(x, rate - x, x, domain={x: POSITIVE})
    assert ng.analyze(sde).verdict == "invariant"
    assert ng.analyze(sde, {rate: -1}).verdict == "not_invariant"


def test_a_condition_that_is_only_sufficient_says_so():
    sde = with_y(a - y / (kappa + y) + y**2)
    certificate = ng.analyze(sde)
    assert certificate.only_sufficient
    assert ng.analyze(sde, {a: 0.2, kappa: 1}).verdict == "invariant"
    assert "sufficient" in str(ng.analyze(scalar("x^p dW", POSITIVE)))


def test_special_parameter_values_are_not_hidden_by_the_general_case():
    assert ng.analyze(scalar("-x/(K + x) dt", POSITIVE, K=0)).verdict == "not_invariant"
    assert ng.analyze(scalar("x^p dW", POSITIVE, p=0)).verdict == "not_invariant"


def test_sir():
    certificate = ng.analyze(models.sir())
    assert certificate.verdict == "invariant"
    assert certificate.conserved == (sum(sp.symbols("S I R")),)
    assert certificate.hypotheses == {"local_lipschitz": "holds", "linear_growth": "fails"}
    assert ng.analyze(models.sir(UNIT)).verdict == "not_invariant"


def test_conserved_quantities_read_as_totals():
    sde = ng.SDE.from_equations("dE = (2C - E*S) dt; dS = (C - E*S) dt; dC = (E*S - 2C) dt; dP = C dt")
    E, S, C, P = sde.state
    assert set(ng.analyze(sde).conserved) == {E + C, S + C + P}


def test_hodgkin_huxley():
    certificate = ng.analyze(models.hodgkin_huxley())
    assert certificate.verdict == "invariant"
    assert (certificate.D.lower, certificate.D.upper) == pytest.approx((156.3, 156.3))
    assert ng.analyze(models.hodgkin_huxley(additive_noise=True)).verdict == "not_invariant"


@pytest.mark.parametrize("kind", ["linear", "previous"])
def test_the_range_of_a_table_counts(kind):
    def certificate(values):
        return ng.analyze(
            ng.SDE(x, ng.table("u", [0, 1, 2], values, kind)(t) - 0.1 - x, x, domain={x: POSITIVE}, time=t)
        )

    assert certificate([1, 0.1, 3]).verdict == "invariant"
    assert 0.9 < certificate([1, 0.09, 3]).witness["t"] < 2


def test_stratonovich_models_are_certified_after_conversion():
    def verdict(calculus):
        return ng.analyze(ng.SDE(x, -0.1, sp.sqrt(x), domain={x: POSITIVE}, calculus=calculus)).verdict

    assert (verdict("ito"), verdict("stratonovich")) == ("not_invariant", "invariant")


def test_the_report_in_text_latex_and_json():
    certificate = ng.analyze(scalar("-x dt + 0.3 dW", POSITIVE))
    assert "noise of x is 0.3 at x = 0, and must vanish there" in str(certificate)
    assert str(pickle.loads(pickle.dumps(certificate))) == str(certificate)
    latex = certificate._repr_latex_()
    assert latex.count("{") == latex.count("}") > 0
    record = json.loads(certificate.to_json())
    assert (record["version"], record["verdict"], record["witness"]) == (1, "not_invariant", {"x": 0})
    assert (record["D"]["upper"], record["S"]["upper"], record["S"]["face"]) == (1, "inf", "x = 0")
    assert [(c["kind"], c["status"]) for c in record["conditions"]] == [("drift", "proved"), ("noise", "refuted")]


def nested(levels):
    expr = x
    for k in range(levels):
        expr = sp.sin(expr) * x + k
    return expr


@pytest.mark.thinned(2)
@pytest.mark.parametrize(
    "drift",
    [nested(20), sp.sin(sp.exp(sp.exp(x))), sp.floor(sp.exp(sp.exp(x))) + 1, (x + 1) ** 900, sp.sin(1 / x)],
    ids=["nested", "sine of a tower", "floor of a tower", "high power", "no limit"],
)
def test_input_that_would_stall_sympy_still_gets_a_report(drift):
    certificate = ng.analyze(ng.SDE(x, drift * (30 - x), 0, domain={x: (0, 30)}))
    assert certificate.verdict in ("invariant", "undecided")
    assert "Bounds" in str(certificate)
