import math

import pytest

from nsemgen.ir.features.exit_counts import keep_books
from tests.ir.programs import interpret, traced


@pytest.mark.parametrize(
    ("z", "x", "exits", "nonfinite_steps"),
    [(0.5, 1.5, 2, 3), (-3, -2, 3, 3), (-1 - 4e-16, 0, 2, 3), (math.inf, math.inf, 2, 4)],
    ids=["inside", "outside", "outside by rounding", "infinite"],
)
def test_a_step_is_counted(z, x, exits, nonfinite_steps):
    program = keep_books(traced("dx = x dW", domain={"x": (0, None)}))
    after = interpret(program, x=1, z=z, dt=1, exits=2, nonfinite_steps=3)
    assert (after["x"], after["exits"], after["nonfinite_steps"]) == (x, exits, nonfinite_steps)
