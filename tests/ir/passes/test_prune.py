import nsemgen as ng
from nsemgen.ir.passes.prune import prune
from tests.ir.programs import traced


class Wasteful(ng.Scheme):
    def advance(self, step):
        x, y = step.x
        step.let("unread", x * step.t)
        return [step.let("read", x * step.dt) + 1, y]


def test_what_nothing_reads_is_dropped():
    program = prune(traced("dx = dW; dy = dW", Wasteful))
    step = program.sections["step"]
    assert [a.symbol.name for a in step.assignments] == ["read", "next_x"]
    assert [row.name for row in step.stores] == ["x"]
    assert [len(group) for group in (program.rows.t, program.rows.h, program.rows.dt)] == [0, 0, 1]
