"""Models that several tests use."""

import math

import sympy as sp
from hypothesis import strategies as st

import nsemgen as ng

POSITIVE, UNIT = (0, sp.oo), (0, 1)


def scalar(right_side, box=None, **params):
    """The model dx = right_side."""
    return ng.SDE.from_equations(f"dx = {right_side}", domain={"x": box}, params=params)


def decay(sigma=0.5, rate=1.0):
    return scalar("-lambda*x dt + sigma*x dW", POSITIVE, **{"lambda": rate, "sigma": sigma})


def cir():
    return scalar("kappa*(theta - x) dt + sigma*sqrt(x) dW", POSITIVE, kappa=1, theta=0.1, sigma=1)


def sir(box=POSITIVE):
    return ng.SDE.from_equations(
        """
        dS = -beta*S*I dt - sigma*S*I dW
        dI = (beta*S*I - gamma*I) dt + sigma*S*I dW
        dR = gamma*I dt
        """,
        domain=dict.fromkeys("SIR", box),
        params={"beta": 0.5, "gamma": 0.1, "sigma": 0.3},
    )


def heston(variance_first=True):
    lines = ["dv = 0.5*(0.04 - v) dt + sqrt(v) dW_v", "dS = S*sqrt(v) dW_S"]
    return ng.SDE.from_equations(
        "\n".join(lines if variance_first else lines[::-1]),
        domain={"v": POSITIVE, "S": POSITIVE},
        correlation={("dW_v", "dW_S"): -0.9},
    )


def hodgkin_huxley(additive_noise=False):
    V, m, n, h = sp.symbols("V m n h")
    rates = {
        m: (0.1 * (V + 40) / (1 - sp.exp(-(V + 40) / 10)), 4 * sp.exp(-(V + 65) / 18)),
        n: (0.01 * (V + 55) / (1 - sp.exp(-(V + 55) / 10)), 0.125 * sp.exp(-(V + 65) / 80)),
        h: (0.07 * sp.exp(-(V + 65) / 20), 1 / (1 + sp.exp(-(V + 35) / 10))),
    }
    voltage = 10 - 120 * m**3 * h * (V - 50) - 36 * n**4 * (V + 77) - 0.3 * (V + 54.4)
    noise = sp.diag(*(0.1 if additive_noise and y == m else 0.1 * y * (1 - y) for y in rates))
    return ng.SDE(
        [V, *rates],
        [voltage, *(a * (1 - y) - b * y for y, (a, b) in rates.items())],
        sp.zeros(1, 3).col_join(noise),
        domain={V: (-77, 50), m: UNIT, n: UNIT, h: UNIT},
    )


def positive(text, box=None, **keywords):
    """Equations parted by semicolons. Each state lies in [0, ∞), unless `box` says otherwise."""
    states = [line.split("=")[0].strip()[1:] for line in text.split(";") if line.strip().startswith("d")]
    return ng.SDE.from_equations(text, domain=dict.fromkeys(states, POSITIVE) | (box or {}), **keywords)


def free(text, **keywords):
    return ng.SDE.from_equations(text, **keywords)


WRIGHT_FISHER = scalar("(1 - 1.5x) dt + sqrt(x*(1 - x)) dW", UNIT)
COMPETITION = ng.SDE.from_equations(
    "dx = x*(2 + sin(t) - x - y) dt + x dW1 - 0.5*x*y dW2 \n"
    " dy = (x*y*(1 - y) - y^2) dt + y*(1 - y) dW2 + y*(1 - y)/2 dW3",
    domain={"x": POSITIVE, "y": UNIT},
)
BOUNDED = [
    decay(3),
    cir(),
    WRIGHT_FISHER,
    sir(),
    heston(),
    hodgkin_huxley(),
    COMPETITION,
    scalar("x*(1 - x/0.7) dt + sqrt(x*(1 - x/0.7)) dW", (0, 0.7)),
    scalar("(1 - sqrt(x)) dt + x^0.3 dW", POSITIVE),
    scalar("-x*log(x) dt + x dW", POSITIVE),
    scalar("(0.3 - x)^3 dt + sqrt((x - 0.1)*(1000 - x)) dW", (0.1, 1000)),
    scalar("x*(1 - x) dt + x dW", POSITIVE),
]
NEARNESS = st.sampled_from([0, 5e-324, 1e-300, 1e-17, 1e-9, 1e-3, 0.5]) | st.floats(0, 1)


def start_near_faces(data, low, high):
    """A start that hypothesis draws, with each state on a face, next to one, or inside."""
    return [
        b - gap if b < math.inf and data.draw(st.booleans()) else a + gap
        for a, b in zip(low, high, strict=True)
        for gap in [data.draw(NEARNESS) * min(b - a, 5) / 2]
    ]
