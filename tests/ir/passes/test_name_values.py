from nsemgen.ir.passes.name_values import Namer, name_values
from tests.ir.programs import interpret, traced


def test_names_stay_close_to_the_users_and_never_collide():
    namer = Namer(is_reserved=lambda name: name == "exp" or name.startswith("ROW_"))
    wanted = ["σ", "sigma", "Δx", "lambda", "exp", "x'", "a b", "1", "ROW_x"]
    given = ["sigma", "sigma_2", "Deltax", "lambda_", "exp_", "x_prime", "a_b", "v1", "vROW_x"]
    assert [namer.fresh(name).name for name in wanted] == given


def test_a_state_called_h_is_not_the_step():
    program = name_values(traced("dh = -h dt"), lambda name: False)
    assert interpret(program, h_=2, h=9, dt=0.25)["h_"] == 1.5
