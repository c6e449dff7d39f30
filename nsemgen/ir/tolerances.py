"""How local error indicators follow the tolerance and the grid."""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.step import Step
from nsemgen.symbolic import operations as op

DEFAULT_TOLERANCE = 0.01
# Two settings: by what factor the error indicators are tightened, along with the grid; and by what factor the grid
# is finer still, to take over splits that the tests would ask for.
FINER, SPARED = "finer", "spared"
VANISHED = 1e-30  # beside the largest state, one that is this small and still falls no longer matters
# From g′²/α over SKEWED times the tolerance, a linear state's law is not normal. Its step is then split, but into no
# more than RELAXING_PARTS, since the grid does that for less.
SKEWED, RELAXING_PARTS = 1.0, 8


def strictness(step: Step) -> sp.Expr:
    """How much a local error indicator grows under a tolerance below the default, if the scheme has one."""
    tolerance = step._settings.get("tolerance")
    return sp.S.One if tolerance is None else op.FastMaximum(DEFAULT_TOLERANCE / tolerance, 1)


def share_of_grid(step: Step) -> sp.Expr:
    """The step's length over that of the grid before it was made finer."""
    return step.dt / (step.h * step.setting(FINER) * step.setting(SPARED))


def at_most(step: Step, parts: int, measure: sp.Expr) -> sp.Expr:
    """A local error indicator that splits a step of the grid into no more than so many parts."""
    return op.FastMinimum((0.99 * parts * share_of_grid(step)) ** 2 * strictness(step), measure)
