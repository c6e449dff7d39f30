"""Seven questions, each a nonlinear quantity of a model, with a value that owes nothing to nsemgen."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import sympy as sp
from scipy import stats

import nsemgen as ng
from benchmarks import stiff_models, workloads
from benchmarks.workloads import Workload


@dataclass(frozen=True)
class Question:
    """`quantity` takes the final states and a function for the maximum; with a `barrier`, it is the time to that.

    With no `truth`, that comes from diffrax's Heun at four times the workload's steps. A peer's bias and time may be
    taken from a `share` of the run.
    """

    work: Workload
    words: str
    quantity: Callable | None
    truth: float | None = None
    barrier: float | None = None
    share: float = 1.0
    is_additive: bool = False
    is_diagonal: bool = True  # whether each state has a channel of its own, or none

    @property
    def part(self):
        return replace(self.work, h=self.work.h * self.share)

    def solver(self, scheme="matched"):
        if self.barrier is not None:
            return ng.compile(self.work.sde, stop=self.work.sde.state[0] >= self.barrier)
        observe = {"quantity": self.quantity(self.work.sde.state, sp.Max)}
        return self.work.compile(scheme, observe=observe, fast=True)


def _exchange(rate=1e3):
    def by_hand(xp):
        def drift(x):
            net = rate * (x[0] - x[1])
            return -net, net - 0.2 * x[1], 0.2 * x[1]

        def noise(x, dW):
            net, lost = xp.sqrt(rate * abs(x[0] + x[1])) * dW[0], xp.sqrt(0.2 * abs(x[1])) * dW[1]
            return -net, net - lost, lost

        return drift, noise

    equations = "dA = k*(B - A) dt - sqrt(k*abs(A + B)) dW1; dC = 0.2*B dt + sqrt(0.2*abs(B)) dW2"
    equations += "; dB = (k*(A - B) - 0.2*B) dt + sqrt(k*abs(A + B)) dW1 - sqrt(0.2*abs(B)) dW2"
    lines = sorted(line.strip() for line in equations.split(";"))
    unguarded = ng.SDE.from_equations("\n".join(lines), params={"k": rate})
    return _Exchange(
        "fast exchange", stiff_models.exchange(), by_hand, (1000.0, 0.0, 0.0), 0.1, 100, 2**13, False, unguarded
    )


class _Exchange(Workload):
    channels = 2  # by hand, the two directions share one


def _double_well():
    def by_hand(xp):
        return lambda x: (x[0] - x[0] ** 3,), lambda x, dW: (math.sqrt(0.12) * dW[0] + 0.0 * x[0],)

    sde = ng.SDE.from_equations("dx = (x - x^3) dt + sqrt(0.12) dW")
    return Workload("escape", sde, by_hand, (-1.0,), 1.0, 5000, 2**13, diagonal=True)


def all_questions():
    forward, d = math.exp(-1), (-1 - math.log(0.4)) / 0.5
    call = forward * stats.norm.cdf(d + 0.25) - 0.4 * stats.norm.cdf(d - 0.25)
    return [
        Question(workloads.gbm(), "max(x − 0.4, 0) at 1", lambda x, most: most(x[0] - 0.4, 0), call),
        Question(
            workloads.heston(),
            "max(S − 100, 0) at 10",
            lambda x, most: most(x[1] - 100, 0),
            workloads.HESTON_CALL,
            is_diagonal=False,
        ),
        Question(workloads.sir(), "I² at 32", lambda x, most: x[1] ** 2, is_diagonal=False),
        Question(workloads.hodgkin_huxley(), "n⁴ at 10", lambda x, most: x[2] ** 4),
        Question(workloads.species(), "the mean of x² at 4", lambda x, most: sum(each**2 for each in x) / 30),
        Question(
            _exchange(),
            "(A − B)²/(A + B) at 10",
            lambda x, most: (x[0] - x[1]) ** 2 / (x[0] + x[1]),
            1.0,  # given their sum, A is binomial
            share=1e-3,
            is_diagonal=False,
        ),
        Question(_double_well(), "the time from −1 to ½", None, 311.0, barrier=0.5, is_additive=True),
    ]
