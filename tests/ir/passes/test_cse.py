import pytest

from nsemgen.ir.passes.cse import remove_repeats
from nsemgen.symbolic import operations as op
from tests.ir.programs import interpret, named


def test_a_repeat_is_worked_out_once_and_a_call_on_rows_stands_alone():
    before = named("dx = (tanh(x*y) + 2*sin(x + 1)) dt; dy = y*tanh(x*y) dt")
    after = remove_repeats(before)
    step = after.sections["step"]
    assert sum(expr.count(op.Tanh) for expr in step.expressions) == 1
    (sine,) = (expr for expr in step.expressions if expr.has(op.Sin))
    assert (sine.func, sine.args[0].is_Symbol) == (op.Sin, True)
    assert all(value.is_Symbol for value in step.stores.values())
    point = {"x": 0.3, "y": 2, "dt": 0.5}
    assert interpret(after, **point) == pytest.approx(interpret(before, **point), rel=1e-15)
