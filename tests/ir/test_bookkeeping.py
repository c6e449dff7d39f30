import math

import pytest

from nsemgen.ir.bookkeeping import keep_books
from tests.ir.programs import interpret, traced


@pytest.mark.parametrize(
    ("z", "x", "exits", "finite_steps"),
    [(0.5, 1.5, 2, 4), (-3, -2, 3, 4), (-1 - 4e-16, 0, 2, 4), (math.inf, math.inf, 2, 3)],
    ids=["inside", "outside", "outside by rounding", "infinite"],
)
def test_a_step_is_counted(z, x, exits, finite_steps):
    program = keep_books(traced("dx = x dW", domain={"x": (0, None)}))
    after = interpret(program, x=1, z=z, dt=1, exits=2, finite_steps=3)
    assert (after["x"], after["exits"], after["finite_steps"]) == (x, exits, finite_steps)
