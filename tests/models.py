"""Models that several tests use."""

import sympy as sp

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
