import pytest

from nsemgen.ir.passes.hoist import hoist
from nsemgen.symbolic import operations as op
from tests.ir.programs import calls, interpret, named


def test_each_value_is_worked_out_no_more_often_than_it_changes():
    before = named("dx = (exp(a)*x + log(1 + a*t^2)*tanh(x)) dt + x dW")
    after = hoist(before)
    for operation, home in ((op.Exp, "constants"), (op.Sqrt, "constants"), (op.Log1p, "timed"), (op.Tanh, "step")):
        assert [name for name, section in after.sections.items() if calls(section, operation)] == [home]
    point = {"x": 0.7, "a": 0.3, "t": 2, "dt": 0.1, "z": -1.1}
    assert interpret(after, **point)["x"] == pytest.approx(interpret(before, **point)["x"], rel=1e-15)
