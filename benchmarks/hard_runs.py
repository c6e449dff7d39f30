"""Models on which a step that looks right gives a run that is wrong, each with a quantity and its true value."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import sympy as sp
from scipy import special, stats

import nsemgen as ng
from benchmarks.references import backward, linear_moments, ode, stationary

x, y, v = sp.symbols("x y v")
POSITIVE, UNIT = {"domain": {"x": (0, None)}}, {"domain": {"x": (0, 1)}}
OU = "dx = -x dt + sqrt(2) dW"


@dataclass(frozen=True)
class Case:
    """`read` takes the last value of each output, and the stop times, and gives each path's value of the quantity."""

    name: str
    equations: str
    x0: object
    end: float
    read: Callable
    truth: Callable
    model: dict = field(default_factory=dict)
    solver: dict = field(default_factory=dict)

    def compile(self):
        return ng.compile(ng.SDE.from_equations(self.equations, **self.model), **self.solver)

    def solve(self, solver, paths, **keywords):
        """The mean, the truth, the gap that is allowed between them, the standard error, and the solution."""
        is_random = "dW" in self.equations or "jumps" in self.model
        keywords = {"save_at": np.linspace(0, self.end, 101)[::5]} | keywords
        run = solver.solve(self.x0, (0, self.end), paths=paths if is_random else 1, seed=1, **keywords)
        last = {name: run[name][:, -1] for name in run.names} | {"stop": run.stop_time}
        values, truth = self.read(last), self.truth()
        if values.dtype == bool:
            allowed = min(0.01, 0.1 * max(min(truth, 1 - truth), 0.02))
        else:
            allowed = sum(abs(self.read(last | moved).mean() - values.mean()) for moved in _at_the_limits(run))
        return values.mean(), truth, allowed, values.std() / math.sqrt(len(values)), run


def _at_the_limits(run):
    """The last values of one output after another, with all the error that docs/accuracy.md allows in its mean; and
    then with all that it allows in its spread."""
    outputs = {name: (run[name][:, -1], run.mean(name), run.x0[0, k : k + 1]) for k, name in enumerate(run.names)}
    if run.stop is not None:
        times = np.fmin(run.stop_time, run.t[-1])
        outputs["stop"] = times, [times.mean()], [0]
    faces = {x.name: [float(bound) for bound in pair] for x, pair in run.sde.domain.items()}
    for name, (values, means, start) in outputs.items():
        mean, spread = values.mean(), values.std()
        room = min(np.ptp([*start, *means]), *(abs(mean - bound) for bound in faces.get(name, [math.inf])))
        yield {name: values + 0.01 * max(spread, room)}
        if spread:
            kurtosis = np.mean((values - mean) ** 4) / spread**4
            yield {name: values + 0.015 * math.sqrt(max(kurtosis / 3, 1)) * (values - mean)}


def _one(x):
    return 1.0


def _ou(**keywords):
    return lambda: backward(lambda x: -x, lambda x: 2**0.5, **keywords)


def _well(x):
    return x - x**3


def _thin(x):
    return -x + 600 * (x - 0.5) * np.exp(-200 * (x - 0.5) ** 2)


GIVEN = [
    Case("CIR near its face", "dx = (0.04 - x) dt + 0.6*sqrt(x) dW", 0.04, 100, lambda s: s["x"] < 0.001, lambda: 0.3452, POSITIVE),
    Case("an inverse gamma law", "dx = (1 - x) dt + x dW", 1, 100, lambda s: s["x"] < 0.3, lambda: 0.03804, POSITIVE),
    Case("the maximum of OU", OU, 0, 100, lambda s: s["top"] > 3.5, lambda: 0.2384, {}, {"observe": {"top": ng.maximum(x)}}),
    Case("time above a level", f"{OU}; dn = where(x > 2, 1, 0) dt", [0, 0], 100, lambda s: s["n"], lambda: 2.255),
    Case("noise that jumps", "dx = -x dt + where(x > 0, 1, 3) dW", 1, 20, lambda s: s["x"] > 0, lambda: 0.75),
    Case("escape from a well", "dx = (x - x^3) dt + sqrt(0.12) dW", -1, 5000, lambda s: np.fmin(s["stop"], 5000), lambda: 311.0, {}, {"stop": x >= 0.5}),
    Case("a periodic potential", "dx = -sin(x) dt + dW", 0, 1000, lambda s: s["x"] ** 2 / 2000, lambda: 0.09622),
    Case("an oscillator", "dx = v dt; dv = -x dt", [1, 0], 1e4, lambda s: s["x"] ** 2 + s["v"] ** 2, lambda: 1),
    Case("Kubo's oscillator", "dx = -y dt - y dW; dy = x dt + x dW", [1, 0], 100, lambda s: s["x"] ** 2 + s["y"] ** 2, lambda: 1, {"calculus": "stratonovich"}),
    Case("a limit cycle", "q = 1 - x^2 - y^2; dx = (q*x - 2*pi*y) dt + 0.05 dW1; dy = (q*y + 2*pi*x) dt + 0.05 dW2", [1, 0], 100, lambda s: s["x"], lambda: 0.8825),
]  # fmt: skip

OWN = [
    Case("CIR that keeps off its face", "dx = 2*(0.5 - x) dt + sqrt(x) dW", 0.5, 200, lambda s: s["x"] < 0.1, lambda: stats.gamma.cdf(0.1, 2, scale=0.25), POSITIVE),
    Case("fast CIR", "dx = 40*(1 - x) dt + 8*sqrt(x) dW", 1, 50, lambda s: s["x"] < 0.1, lambda: stats.gamma.cdf(0.1, 1.25, scale=0.8), POSITIVE),
    Case("CIR far from 0", "dx = (300.04 - x) dt + 0.5*sqrt(x - 300) dW", 300.04, 60, lambda s: s["x"] < 300.002, lambda: stats.gamma.cdf(0.002, 0.32, scale=0.125), {"domain": {"x": (300, None)}}),
    Case("Wright-Fisher", "dx = (0.3 - 0.8*x) dt + sqrt(x*(1 - x)) dW", 0.5, 200, lambda s: s["x"] < 0.02, lambda: stats.beta.cdf(0.02, 0.6, 1), UNIT),
    Case("a noisy logistic", "dx = x*(1 - x) dt + x dW", 1, 300, lambda s: s["x"] < 0.05, lambda: stats.gamma.cdf(0.05, 1, scale=0.5), POSITIVE),
    Case("Student's law", "dx = -x dt + sqrt(0.5*(1 + x^2)) dW", 0, 300, lambda s: abs(s["x"]) > 1, lambda: 2 * stats.t.sf(5**0.5, 5)),
    Case("the 3/2 model", "dx = 2*x*(1 - x) dt + x^1.5 dW", 1, 100, lambda s: s["x"], lambda: 0.8, POSITIVE),
    Case("Gompertz", "dx = -x*log(x) dt + 0.8*x dW", 1, 400, lambda s: s["x"] > 2, lambda: stats.norm.sf(math.log(2), -0.32, 0.32**0.5), POSITIVE),
    Case("dry friction", "dx = -sign(x) dt + dW", 0, 200, lambda s: s["x"] ** 2, lambda: 0.5),
    Case("a kink", "dx = -where(x > 0, 8*x, 0.5*x) dt + dW", 0, 150, lambda s: s["x"] > 0, lambda: 0.2),
    Case("a tilted double well", "dx = (x - x^3 + 0.1) dt + 0.6 dW", -1, 500, lambda s: s["x"] > 0, lambda: stationary(lambda x: _well(x) + 0.1, lambda x: 0.6, -4, 4, lambda x: x > 0)),
    Case("a quartic well near 300", "dx = -(x - 300)^3/1e-4 dt + 0.01 dW", 300, 300, lambda s: (s["x"] - 300) ** 2, lambda: 1e-4 * stationary(lambda x: -(x**3), _one, -4, 4, np.square)),
    Case("noise with a smooth step", "dx = -x dt + (1.5 + tanh(20*x)) dW", 0, 40, lambda s: s["x"] > 0, lambda: stationary(lambda x: -x, lambda x: 1.5 + np.tanh(20 * x), -4, 14, lambda x: x > 0)),
    Case("a thin barrier", "dx = (-x + 600*(x - 0.5)*exp(-200*(x - 0.5)^2)) dt + dW", 0, 10, lambda s: s["x"] > 0.5, lambda: backward(_thin, _one, -5, 5, 0, 10, lambda x: x > 0.5)),
    Case("a tilted washboard", "dx = (0.5 - sin(x)) dt + dW", 0, 400, lambda s: s["x"], lambda: backward(lambda x: 0.5 - np.sin(x), _one, -80, 240, 0, 400, lambda x: x, cells=12_000)),
    Case("a finer periodic potential", "dx = -3*sin(6*x) dt + dW", 0, 100, lambda s: s["x"] ** 2, lambda: 100 / special.i0(1) ** 2),
    Case("the minimum of a logistic", "dx = x*(1 - x) dt + 0.4*x dW", 1, 200, lambda s: s["low"] > 0.25, lambda: backward(lambda x: x * (1 - x), lambda x: 0.4 * x, 0.25, 5, 1, 200, _one, absorbs=(True, False)), POSITIVE, {"observe": {"low": ng.minimum(x)}}),
    Case("leaving a band", OU, 0, 300, lambda s: np.fmin(s["stop"], 300), _ou(low=-3, high=3, x0=0, end=300, running=_one, absorbs=(True, True)), {}, {"stop": abs(x) >= 3}),
    Case("survival in a well", "dx = (x - x^3) dt + 0.45 dW", -1, 60, lambda s: np.isnan(s["stop"]), lambda: backward(_well, lambda x: 0.45, -3, 0, -1, 60, _one, absorbs=(False, True)), {}, {"stop": x >= 0}),
    Case("an integral of a fourth power", OU, 0, 300, lambda s: s["sum"], _ou(low=-8, high=8, x0=0, end=300, running=lambda x: x**4), {}, {"observe": {"sum": ng.integral(x**4)}}),
    Case("an integral of a cosine", OU, 0, 100, lambda s: s["sum"], _ou(low=-8, high=8, x0=0, end=100, running=lambda x: np.cos(2 * x)), {}, {"observe": {"sum": ng.integral(sp.cos(2 * x))}}),
    Case("a face that reflects", "dx = (-1 - x^2) dt + dW", 1, 100, lambda s: s["x"], lambda: stationary(lambda x: -1 - x**2, _one, 0, 5, lambda x: x), POSITIVE | {"boundary": {"x": "reflect"}}),
    Case("extinction", "dx = x*(1 - x) dt + 0.6*sqrt(x) dW", 1, 40, lambda s: s["x"] > 0, lambda: backward(lambda x: x * (1 - x), lambda x: 0.6 * x**0.5, 0, 6, 1, 40, _one, absorbs=(True, False)), POSITIVE),
    Case("jumps at a rate that switches", OU + "; dn = 0 dt", [0, 0], 200, lambda s: s["n"], _ou(low=-8, high=8, x0=0, end=200, running=lambda x: 0.5 * (x > 1)), {"jumps": [ng.Jump("where(x > 1, 0.5, 0)", {"n": 1})]}),
    Case("a neuron's spikes", "dx = (0.7 - x) dt + 0.2 dW; dn = 0 dt", [0, 0], 1500, lambda s: s["n"], lambda: 1500 / backward(lambda x: 0.7 - x, lambda x: 0.2, -1, 1, 0, 2000, running=_one, absorbs=(False, True)), {"events": [ng.Event("x >= 1", {"x": 0, "n": "n + 1"})]}),
    Case("a lightly damped oscillator", "dx = v dt; dv = (-x - 0.01*v) dt + 0.1 dW", [0, 0], 600, lambda s: s["x"] ** 2, lambda: linear_moments([[0, 1], [-1, -0.01]], [[0], [0.1]], [0, 0], 600)[1][0, 0]),
    Case("Duffing's well", "dx = v dt; dv = (-x^3 - 0.05*v) dt + sqrt(0.1) dW", [0, 0], 200, lambda s: s["v"] ** 2, lambda: 1),
    Case("two coupled pendulums", "dx = v dt; dv = (-x + 0.1*sin(y - x)) dt; dy = w dt; dw = (-y + 0.1*sin(x - y)) dt", [1, 0, 0, 0], 800, lambda s: s["x"] ** 2 + s["v"] ** 2, lambda: (ode(lambda t, u: [u[1], -u[0] + 0.1 * math.sin(u[2] - u[0]), u[3], -u[2] + 0.1 * math.sin(u[0] - u[2])], [1, 0, 0, 0], 800)[:2] ** 2).sum()),
    Case("Lotka-Volterra", "dx = x*(1 - y) dt; dy = y*(x - 1) dt", [3, 1], 500, lambda s: s["x"], lambda: ode(lambda t, u: [u[0] * (1 - u[1]), u[1] * (u[0] - 1)], [3, 1], 500)[0], {"domain": dict.fromkeys("xy", (0, None))}),
    Case("a resonance", "dx = v dt; dv = (-x - 0.002*v + 0.01*cos(t)) dt + 0.001 dW", [0, 0], 300.5 * math.pi, lambda s: s["x"], lambda: ode(lambda t, u: [u[1], -u[0] - 0.002 * u[1] + 0.01 * math.cos(t)], [0, 0], 300.5 * math.pi)[0]),
]  # fmt: skip
