"""Twelve textbook problems, written down before any was run. Each has a right answer and an Euler loop by hand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numba
import numpy as np
import sympy as sp

import nsemgen as ng

POSITIVE = (0, None)
# A loop takes the number of steps, of paths, and a generator. It gives the quantity on each path.
loop = numba.njit(fastmath=True, error_model="numpy")


@dataclass(frozen=True)
class Problem:
    """`quantity` takes the outputs by name, and a function for the maximum. With a `stop`, it is the time of that.

    `euler_steps` are the fewest at which the loop, which clips at the faces, has a bias under 1%, to a factor of 2.
    """

    name: str
    model: Callable[[], ng.SDE]
    x0: object
    end: float
    quantity: Callable | None
    truth: float
    uncertainty: float
    euler: Callable
    euler_steps: int
    solver: dict = field(default_factory=dict)

    def compile(self, **keywords):
        return ng.compile(self.model(), **self.solver, **keywords)

    def solve(self, solver, paths, end=None, **keywords):
        end = end or self.end
        return solver.solve(self.x0, (0, end), paths=paths, save_at=[end], **{"seed": 1} | keywords)

    def values(self, run):
        if self.quantity is None:
            return run.stop_time
        return self.quantity({name: run[name][:, -1] for name in run.names})


def _equations(text, **keywords):
    return lambda: ng.SDE.from_equations(text, **keywords)


def _langevin(text):
    return lambda: ng.SDE.from_reactions(text, langevin=True)


@loop
def _cev(steps, paths, rng):
    out, h = np.empty(paths), 1 / steps
    for p in range(paths):
        S = 100.0
        for _ in range(steps):
            S = max(S + 0.05 * S * h + 2 * math.sqrt(S * h) * rng.standard_normal(), 0.0)
        out[p] = math.exp(-0.05) * max(S - 100, 0.0)
    return out


_RHO = np.exp(-0.05 * np.abs(np.subtract.outer(np.arange(10), np.arange(10))))
_ROOT = np.linalg.cholesky(_RHO)


def _libor_model():
    L = sp.symbols("L0:10")
    drift = [-0.04 * L[i] * sum(_RHO[i, j] * L[j] / (2 + L[j]) for j in range(i + 1, 10)) for i in range(10)]
    return ng.SDE(L, drift, sp.diag(*(0.2 * x for x in L)), domain=dict.fromkeys(L, POSITIVE), correlation=_RHO)


@loop
def _libor(steps, paths, rng):
    out, h, L, z, share = np.empty(paths), 5 / steps, np.empty(10), np.empty(10), np.empty(10)
    for p in range(paths):
        L[:] = 0.05
        for _ in range(steps):
            for i in range(10):
                z[i], share[i] = rng.standard_normal(), L[i] / (2 + L[i])
            for i in range(10):
                pull = noise = 0.0
                for j in range(i + 1, 10):
                    pull += _RHO[i, j] * share[j]
                for j in range(i + 1):
                    noise += _ROOT[i, j] * z[j]
                L[i] = max(L[i] * (1 - 0.04 * pull * h + 0.2 * math.sqrt(h) * noise), 0.0)
        out[p] = max(L[0] - 0.05, 0.0)
        for j in range(1, 10):
            out[p] *= (1 + L[j] / 2) / 1.025
    return out


@loop
def _predator(steps, paths, rng):
    out, h = np.empty(paths), 100 / steps
    s = 0.1 * math.sqrt(h)
    for p in range(paths):
        x, y = 1.0, 0.5
        for _ in range(steps):
            q = 1.5 * x * y / (1 + x)
            x = max(x + (x * (1 - x / 2.5) - q) * h + s * x * rng.standard_normal(), 0.0)
            y = max(y + (q - y / 2) * h + s * y * rng.standard_normal(), 0.0)
        out[p] = y
    return out


@loop
def _grazing(steps, paths, rng):
    out, h = np.empty(paths), 100 / steps
    s = 0.1 * math.sqrt(h)
    for p in range(paths):
        x = 6.0
        for _ in range(steps):
            x = max(x + (x * (1 - x / 10) - 2.4 * x * x / (1 + x * x)) * h + s * x * rng.standard_normal(), 0.0)
        out[p] = x < 2
    return out


@loop
def _sis(steps, paths, rng):
    out, h = np.empty(paths), 5 / steps
    s = 0.03 * math.sqrt(h)
    for p in range(paths):
        x = 90.0
        for _ in range(steps):
            x = min(max(x + x * (5 - x / 2) * h + s * x * (100 - x) * rng.standard_normal(), 0.0), 100.0)
        out[p] = x
    return out


@numba.njit(fastmath=True, inline="always")
def _fired(mean, rng):
    return mean + math.sqrt(mean) * rng.standard_normal()


@loop
def _seir(steps, paths, rng):
    out, h = np.empty(paths), 60 / steps
    for p in range(paths):
        S, E, I = 9960.0, 20.0, 20.0
        for _ in range(steps):
            a, b, c = _fired(S * I / 20000 * h, rng), _fired(0.2 * E * h, rng), _fired(0.2 * I * h, rng)
            S, E, I = max(S - a, 0.0), max(E + a - b, 0.0), max(I + b - c, 0.0)
        out[p] = I
    return out


@loop
def _enzyme(steps, paths, rng):
    out, h = np.empty(paths), 50 / steps
    for p in range(paths):
        S, E, C, P = 301.0, 120.0, 0.0, 0.0
        for _ in range(steps):
            bound = _fired(0.00166 * S * E * h, rng) - _fired(0.0001 * C * h, rng)
            made = _fired(0.1 * C * h, rng)
            S, E, C, P = max(S - bound, 0.0), max(E - bound + made, 0.0), max(C + bound - made, 0.0), P + made
        out[p] = P
    return out


@loop
def _repressilator(steps, paths, rng):
    out, h, m, P, made = np.empty(paths), 30 / steps, np.empty(3), np.empty(3), np.empty(3)
    for p in range(paths):
        m[0], m[1], m[2] = 100.0, 500.0, 2000.0
        P[:] = m
        for _ in range(steps):
            for i in range(3):
                made[i] = _fired((21.6 + 21600 / (1 + (P[i - 1] / 100) ** 2)) * h, rng)
            for i in range(3):
                P[i] = max(P[i] + _fired(5 * m[i] * h, rng) - _fired(5 * P[i] * h, rng), 0.0)
                m[i] = max(m[i] + made[i] - _fired(m[i] * h, rng), 0.0)
        out[p] = P[0]
    return out


@loop
def _neuron(steps, paths, rng):
    out, h = np.empty(paths), 1000 / steps
    s = 6.3 * math.sqrt(h / 10)
    for p in range(paths):
        V, taken = -68.0, 0
        while V < -30 and taken < steps:
            V += (3.48 * math.exp((V + 59.9) / 3.48) - V - 63) / 10 * h + s * rng.standard_normal()
            taken += 1
        out[p] = taken * h
    return out


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _gating(s, other, c, n):
    u = 270 * (0.2609 * s - 0.0497 * other + 0.3255 + 0.0156 * c + n) - 108
    return -10 * s + 0.641 * (1 - s) * u / (1 - math.exp(-0.154 * u))


@loop
def _decision(steps, paths, rng):
    out, h = np.empty(paths), 2 / steps
    s = 0.02 * math.sqrt(500 * h)
    for p in range(paths):
        s1, s2, n1, n2 = 0.1, 0.1, 0.0, 0.0
        for _ in range(steps):
            f1, f2 = _gating(s1, s2, 1.064, n1), _gating(s2, s1, 0.936, n2)
            s1, s2 = min(max(s1 + f1 * h, 0.0), 1.0), min(max(s2 + f2 * h, 0.0), 1.0)
            n1 += -500 * n1 * h + s * rng.standard_normal()
            n2 += -500 * n2 * h + s * rng.standard_normal()
        out[p] = s1 > s2
    return out


@loop
def _laser(steps, paths, rng):
    out, h = np.empty(paths), 0.5 / steps
    s = math.sqrt(2 * h)
    for p in range(paths):
        x = y = 0.0
        for _ in range(steps):
            growth = 1 + (4 - x * x - y * y) * h
            x, y = x * growth + s * rng.standard_normal(), y * growth + s * rng.standard_normal()
        out[p] = x * x + y * y
    return out


@loop
def _lorenz(steps, paths, rng):
    out, h, x, old = np.empty(paths), 5 / steps, np.empty(10), np.empty(13)
    s = math.sqrt(h)
    for p in range(paths):
        x[:], x[0] = 8.0, 8.01
        for _ in range(steps):
            for i in range(10):
                old[i + 2] = x[i]
            old[0], old[1], old[12] = x[8], x[9], x[0]
            for i in range(10):
                x[i] += ((old[i + 3] - old[i]) * old[i + 1] - x[i] + 8) * h + s * rng.standard_normal()
        out[p] = (x * x).mean() / 2
    return out


def _gating_text(own, other, c):
    u = f"(270*(0.2609*s{own} - 0.0497*s{other} + 0.3255 + 0.0156*{c} + n{own}) - 108)"
    return f"ds{own} = (-10*s{own} + 0.641*(1 - s{own})*{u}/(1 - exp(-0.154*{u}))) dt"


_DECISION = [_gating_text(1, 2, 1.064), _gating_text(2, 1, 0.936)]
_DECISION += [f"dn{k} = -500*n{k} dt + 0.02*sqrt(500) dW{k}" for k in (1, 2)]
_GENES = [
    f"0 => m{i}, 21.6 + 21600/(1 + (p{(i - 1) % 3}/100)^2)\n m{i} -> 0, 1\n 0 => p{i}, 5*m{i}\n p{i} -> 0, 5"
    for i in range(3)
]
_RING = [f"dx{i} = ((x{(i + 1) % 10} - x{(i - 2) % 10})*x{(i - 1) % 10} - x{i} + 8) dt + dW{i}" for i in range(10)]

PROBLEMS = [
    Problem("CEV", _equations("dS = 0.05*S dt + 2*sqrt(S) dW", domain={"S": POSITIVE}), 100, 1, lambda s: math.exp(-0.05) * np.maximum(s["S"] - 100, 0), 10.4539, 0, _cev, 4),
    Problem("LIBOR", _libor_model, [0.05] * 10, 5, lambda s: np.maximum(s["L0"] - 0.05, 0) * np.prod([(1 + s[f"L{j}"] / 2) / 1.025 for j in range(1, 10)], axis=0), 0.0088468, 0, _libor, 16),
    Problem("predator", _equations("q = 1.5*x*y/(1 + x); dx = (x*(1 - x/2.5) - q) dt + 0.1*x dW1; dy = (q - y/2) dt + 0.1*y dW2", domain=dict.fromkeys("xy", POSITIVE)), [1, 0.5], 100, lambda s: s["y"], 0.674, 0.001, _predator, 500),
    Problem("grazing", _equations("dx = (x*(1 - x/10) - 2.4*x^2/(1 + x^2)) dt + 0.1*x dW", domain={"x": POSITIVE}), 6, 100, lambda s: s["x"] < 2, 0.13340, 0, _grazing, 500),
    Problem("SIS", _equations("dx = x*(5 - x/2) dt + 0.03*x*(100 - x) dW", domain={"x": (0, 100)}), 90, 5, lambda s: s["x"], 2.0613, 0, _sis, 16_700),
    Problem("SEIR", _langevin("S => E, S*I/20000\n E -> I, 0.2\n I -> R, 0.2"), {"S": 9960, "E": 20, "I": 20, "R": 0}, 60, lambda s: s["I"], 913.5, 0.3, _seir, 1000),
    Problem("enzyme", _langevin("S + E <-> C, 0.00166, 0.0001\n C -> E + P, 0.1"), {"S": 301, "E": 120, "C": 0, "P": 0}, 50, lambda s: s["P"], 283.99, 0.02, _enzyme, 64),
    Problem("repressilator", _langevin("\n".join(_GENES)), {f"{kind}{i}": start for kind in "mp" for i, start in enumerate((100, 500, 2000))}, 30, lambda s: s["p0"], 3685, 10, _repressilator, 33_000),
    Problem("neuron", _equations("dV = (3.48*exp((V + 59.9)/3.48) - V - 63)/10 dt + 6.3/sqrt(10) dW"), -68, 1000, None, 48.994, 0, _neuron, 8300, {"stop": sp.Symbol("V") >= -30}),
    Problem("decision", _equations("; ".join(_DECISION), domain={"s1": (0, 1), "s2": (0, 1)}), [0.1, 0.1, 0, 0], 2, lambda s: s["s1"] > s["s2"], 0.877, 0.002, _decision, 1000),
    Problem("laser", _equations("q = 4 - x^2 - y^2; dx = q*x dt + sqrt(2) dW1; dy = q*y dt + sqrt(2) dW2"), [0, 0], 0.5, lambda s: s["x"] ** 2 + s["y"] ** 2, 3.3234, 0, _laser, 32),
    Problem("Lorenz-96", _equations("; ".join(_RING)), [8.01] + [8] * 9, 5, lambda s: sum(x**2 for x in s.values()) / 20, 9.34, 0.02, _lorenz, 4200),
]  # fmt: skip


def front(sites=500, growth=True):
    """The Fisher-KPP equation with square-root noise, on a line with closed ends."""
    lines = []
    for i in range(sites):
        drift = f"u{max(i - 1, 0)} - 2*u{i} + u{min(i + 1, sites - 1)}" + f" + u{i}*(1 - u{i})" * growth
        lines.append(f"du{i} = ({drift}) dt + 0.1*sqrt(u{i}*(1 - u{i})) dW{i}")
    return ng.SDE.from_equations("\n".join(lines), domain={f"u{i}": (0, 1) for i in range(sites)})


def network(nodes=76):
    """Nodes that excite each other, with 27% of all links."""
    rng, x = np.random.default_rng(1), sp.symbols(f"x0:{nodes}")
    weights = rng.uniform(0, 0.2, (nodes, nodes)).round(4) * (rng.random((nodes, nodes)) < 0.27)
    inputs = [sp.Add(*(w * other for w, other in zip(row, x, strict=True) if w)) for row in weights]
    drift = [(1 - own) / (1 + sp.exp(2 - total)) - own for own, total in zip(x, inputs, strict=True)]
    return ng.SDE(x, drift, sp.diag(*(0.1 * own * (1 - own) for own in x)), domain=dict.fromkeys(x, (0, 1)))
