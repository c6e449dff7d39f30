import json
import math
import random

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from nsemgen.cli import main

kappa, theta, sigma, u, v, beta, a = sp.symbols("kappa theta sigma u v beta a")
POSITIVE, FREE = (0, None), (None, None)
CIR = "dx = kappa*(theta - x) dt + sigma*sqrt(x) dW"


def certify(text, box=POSITIVE, **params):
    states = [line.split()[0][1:] for line in text.split("; ")]
    return ng.analyze(ng.SDE.from_equations(text, domain=dict.fromkeys(states, box), params=params))


def classes(certificate):
    return [(end.reachable, end.kind) for end in certificate.boundaries]


NATURAL, ENTRANCE, EXIT, REGULAR = (False, "natural"), (False, "entrance"), (True, "exit"), (True, "regular")
UNKNOWN = (None, "unknown")


@pytest.mark.parametrize(
    ("text", "box", "params", "expected"),
    [
        *((CIR, POSITIVE, {"kappa": 2, "theta": t, "sigma": 0.6}, [k, NATURAL])
          for t, k in ((1, ENTRANCE), (0.09, ENTRANCE), (0.0899, REGULAR), (0, EXIT))),
        (CIR, POSITIVE, {}, [UNKNOWN, NATURAL]),
        ("dx = mu*x dt + sigma*x dW", POSITIVE, {}, [NATURAL, NATURAL]),
        *(("dx = x^beta dW", POSITIVE, {"beta": b}, [k, NATURAL])
          for b, k in ((0.49, REGULAR), (0.5, EXIT), (0.99, EXIT), (1, NATURAL))),
        ("dx = x^2 dW", POSITIVE, {}, [NATURAL, ENTRANCE]),
        ("dx = (u*(1 - x) - v*x) dt + sqrt(x*(1 - x)) dW", (0, 1), {"u": 0.5, "v": 0.2}, [ENTRANCE, REGULAR]),
        ("dx = x^2 dt + x dW", POSITIVE, {}, [NATURAL, EXIT]),
        ("dx = -x*log(x) dt + x dW", POSITIVE, {}, [NATURAL, NATURAL]),
        ("dx = x*log(x)^2 dt + x dW", POSITIVE, {}, [(False, "unknown"), EXIT]),
        ("dx = -x^3 dt + dW", FREE, {}, [ENTRANCE, ENTRANCE]),
        ("dx = exp(x) dt + dW", FREE, {}, [NATURAL, EXIT]),
        ("dx = -sqrt(x) dt", POSITIVE, {}, [EXIT, NATURAL]),
        ("dx = (1/2 - sqrt(x)) dt + sqrt(x) dW", POSITIVE, {}, [ENTRANCE, NATURAL]),
        ("dx = (K - x) dt + sqrt(K - x) dW", (None, "K"), {"K": 1e-9}, [NATURAL, EXIT]),
        ("dx = (2 + sin(1/x)) dt + sqrt(x) dW", POSITIVE, {}, [UNKNOWN, NATURAL]),
    ],
)  # fmt: skip
def test_scalar_classes(text, box, params, expected):
    assert classes(certify(text, box, **params)) == expected


def test_conditions_are_derived():
    assert certify(CIR).boundaries[0].unreachable_if == (2 * kappa * theta >= sigma**2)
    assert certify("dx = (a - x) dt + 3*sqrt(x + x^2) dW").boundaries[0].unreachable_if == (2 * a >= 9)
    ends = certify("dx = (u*(1 - x) - v*x) dt + sqrt(x*(1 - x)) dW", (0, 1)).boundaries
    assert [(end.side, end.bound, end.unreachable_if) for end in ends] == [
        ("lower", 0, 2 * u >= 1),
        ("upper", 1, 2 * v >= 1),
    ]
    assert certify("dx = x^beta dW").boundaries[0].unreachable_if == (beta >= 1)


def test_a_condition_with_an_exponent_agrees_with_each_set_of_values():
    text = "dx = (a - x) dt + x^beta dW"
    condition = certify(text).boundaries[0].unreachable_if
    for values in ({"a": p, "beta": q} for p in (-1, 0.25, 0.5, 2) for q in (0.25, 0.5, 0.75, 1.5)):
        exact = {name: sp.Rational(value) for name, value in values.items()}
        assert condition.subs({a: exact["a"], beta: exact["beta"]}) == (
            not certify(text, **values).boundaries[0].reachable
        )


@pytest.mark.slow
def test_a_face_that_repels_needs_no_vanishing_noise():
    text = "dx = a/x dt + dW"
    assert [certify(text, a=value).verdict for value in (1, 0.5, 0.4, -1)] == [
        "invariant",
        "invariant",
        "undecided",
        "not_invariant",
    ]
    general = certify(text)
    assert (general.verdict, general.boundaries[0].unreachable_if) == ("conditional", 2 * a >= 1)
    solver = ng.compile(general.sde)
    squares = solver.solve(1, (0, 2), h=0.25, paths=50_000, seed=1, params={a: 1}, save_at=[2]).x ** 2
    assert squares.mean() == pytest.approx(7, rel=0.02)
    with pytest.warns(ng.NsemgenWarning, match="not known"):
        solver.solve(9, (0, 0.1), params={a: 0.4}, seed=1)


def test_heston():
    sde = ng.SDE.from_equations(
        "dv = kappa*(theta - v) dt + sigma*sqrt(v) dW1; dS = r*S dt + S*sqrt(v) dW2",
        domain={"v": POSITIVE, "S": POSITIVE},
        correlation={("dW1", "dW2"): -0.9},
    )
    certificate = ng.analyze(sde, {kappa: 0.5, theta: 0.04, sigma: 1})
    assert classes(certificate) == [REGULAR, NATURAL, NATURAL, NATURAL]
    assert certificate.boundaries[0].unreachable_if == (2 * kappa * theta >= sigma**2)


@pytest.mark.parametrize(
    ("text", "reachable"),
    [
        ("dx = x*y dt; dy = x*y dt", [False, None, False, None]),  # each is linear given the other, yet both explode
        ("dx = x*(1 - y) dt + x dW1; dy = y*(x - 1) dt + sqrt(y) dW2", [False, False, True, False]),
        ("dx = (1 + y - x) dt + sqrt(x) dW1; dy = (1/4 + x - y) dt + sqrt(y) dW2", [False, False, True, False]),
        ("dx = (1 + sin(t)/2 - x) dt + sqrt(x) dW", [False, False]),
        ("dx = (y - sqrt(x)) dt; dy = -y dt", [None, False, False, False]),
        ("dx = x^2*y dt; dy = -x^2*y dt", [False, False, False, False]),  # a conserved total
    ],
)
def test_systems(text, reachable):
    assert [end.reachable for end in certify(text).boundaries] == reachable


def test_every_report_shows_them(tmp_path, capsys):
    (tmp_path / "m.toml").write_text('equations = "dx = (a + x^2) dt + sqrt(x) dW"\ndomain = {x = [0, inf]}')
    main(["check", str(tmp_path / "m.toml"), "--set", "a=0.1"])
    printed = capsys.readouterr().out
    assert "x = 0:  reachable (regular); unreachable if 2*a >= 1" in printed
    assert "Paths can explode" in printed
    certificate = certify("dx = (a + x^2) dt + sqrt(x) dW", a=1)
    assert "entrance" in certificate._repr_latex_()
    assert json.loads(certificate.to_json())["boundaries"][0] == {
        "state": "x", "bound": "0", "side": "lower", "reachable": False,
        "kind": "entrance", "unreachable_if": "2*a >= 1",
    }  # fmt: skip


def class_by_integrals(drift, variance, way):
    """From Feller's Σ and N, integrated from x = 1 out to 10^±10. A finite one gains ever less."""
    x = 10.0 ** (way * np.linspace(0, 10, 40_001))
    middle, width = np.sqrt(x[1:] * x[:-1]), np.abs(np.diff(x))
    rises = -way * 2 * drift(middle) / variance(middle) * width  # of log s′ over each cell, taken as steady there
    found = []
    for sign in (1, -1):  # Σ = ∫ s′ M, where (s′ M)′ = (log s′)′ s′ M + 1/a. N = ∫ m S likewise, but for a factor
        value, parts = 0.0, []
        for rise, dx, size in zip(
            np.minimum(sign * rises, 50).tolist(), width.tolist(), variance(middle).tolist(), strict=True
        ):
            gain = dx * (math.expm1(rise) / rise if rise else 1) / (size if sign > 0 else 1)
            value = min(value * math.exp(rise) + gain, 1e200)
            parts.append(value * dx / (1 if sign > 0 else size))
        quarters = np.reshape(parts, (4, -1)).sum(axis=1)
        found.append(bool(quarters[3] < 0.6 * quarters[2] and value < 1e199))
    return {(True, True): REGULAR, (True, False): EXIT, (False, True): ENTRANCE, (False, False): NATURAL}[tuple(found)]


@pytest.mark.thinned(6)
@pytest.mark.parametrize("seed", range(60))
def test_classes_agree_with_integrals_of_the_scale_and_speed_densities(seed):
    chance, x = random.Random(seed), sp.Symbol("x")
    powers = [sp.Rational(k, 2) for k in range(-2, 6)]
    low, high = sorted(chance.choices(powers[2:], k=2))
    exponents = chance.choice([[low - 1, high - 1], chance.sample(powers, 2)])  # the first makes it a close contest
    drift = sp.Add(*(sp.Rational(chance.choice([-3, -1, 0, 1, 3, 5]), 4) * x**k for k in set(exponents)))
    variance = x**low + x**high
    certificate = ng.analyze(ng.SDE(x, drift, sp.sqrt(variance), domain={x: POSITIVE}))
    f, size = (lambda y, e=e: sp.lambdify(x, e)(y) + 0 * y for e in (drift, variance))
    assert classes(certificate) == [class_by_integrals(f, size, way) for way in (-1, 1)]
