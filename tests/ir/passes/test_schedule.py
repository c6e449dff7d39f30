import numpy as np
import pytest

from nsemgen.ir.passes.cse import remove_repeats
from nsemgen.ir.passes.hoist import hoist
from nsemgen.ir.passes.prune import prune
from nsemgen.ir.passes.schedule import schedule
from nsemgen.symbolic.numeric import evaluate
from tests.ir.programs import interpret, named


def test_loops_over_shared_rows_compute_what_the_program_does():
    ring = "\n".join(f"dx{k} = (exp(a*x{(k + 1) % 9})*sin(x{k} + t) - x{(k + 4) % 9}^3*cos(a)) dt" for k in range(9))
    program = remove_repeats(prune(hoist(named(ring))))
    plan, point = schedule(program), {f"x{k}": k / 7 for k in range(9)} | {"a": 0.4, "t": 1.5, "dt": 0.1}
    memory = np.full(sum(plan.layout.rows.scratch), np.nan)
    for symbol in (symbol for group in program.rows for symbol in group if symbol.name in point):
        memory[plan.places[symbol]] = point[symbol.name]
    for loop in (loop for name in ("constants", "timed", "step") for stage in plan.sections[name] for loop in stage):
        local = {symbol: memory[plan.places[symbol]] for symbol in loop.loads}
        for assignment in loop.assignments:
            local[assignment.symbol] = evaluate(assignment.expr, local)
        for owner, value in loop.stores:
            memory[plan.places[owner]] = local[value]
    expected = interpret(program, **point)
    assert memory[[plan.places[x] for x in program.rows.states]] == pytest.approx([expected[f"x{k}"] for k in range(9)])
    assert len(set(plan.places.values())) < len(plan.places)  # some rows of scratch were used twice
