from nsemgen.ir.passes.share_exp import share_exponentials
from nsemgen.symbolic import operations as op
from tests.ir.programs import calls, interpret, named


def test_whole_multiples_of_one_slope_share_an_exponential():
    before = named("dx = (exp(-x/20) + 3*exp(1 - x/10) + exp(x/7)) dt")
    after = share_exponentials(before)
    assert [calls(program.sections["step"], op.Exp) for program in (before, after)] == [3, 2]
    assert abs(interpret(after, x=4, dt=1)["x"] - interpret(before, x=4, dt=1)["x"]) < 1e-14
