import pytest
import sympy as sp

import nsemgen as ng
from nsemgen.ir.passes.check_types import check_types
from nsemgen.symbolic import operations as op
from tests.ir.programs import traced


@pytest.mark.parametrize(
    ("next_value", "message"),
    [
        (lambda x: x > 0, "needs a number where it has a test"),
        (lambda x: op.Where(x, 1, 0), "needs a test where it has a number"),
        (lambda x: op.Sqrt(x, x), "2 operands, not 1"),
        (lambda x: x + sp.Symbol("stray"), "'stray', which has no value"),
        (lambda x: sp.zeta(x), "zeta cannot be compiled"),
    ],
)
def test_an_ill_formed_step_is_refused_with_its_fault(next_value, message):
    class Faulty(ng.Scheme):
        def advance(self, step):
            return [next_value(step.x[0])]

    with pytest.raises(ng.ModelError, match=message):
        check_types(traced("dx = dW", Faulty))
