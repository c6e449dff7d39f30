"""A user's own subclass of `Scheme`."""

import pickle

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from nsemgen.compiler import generate
from tests import models
from tests.helpers import manual_names
from tests.models import POSITIVE, scalar


class Drifting(ng.Scheme):
    formula = "x + speed f h\nraise SystemExit"
    options = ("speed",)
    counters = ("falls", "never")

    def advance(self, step):
        step.count("falls", step.drift(0) < 0)
        return [x + step.setting("speed") * step.drift(i) * step.dt for i, x in enumerate(step.x)]

    def settings(self, values):
        return {"speed": values.of(self.option("speed"))}

    def warnings(self, run):
        return {"falls": f"It fell in {run.counters['falls']:.0%} of steps."} if run.counters["falls"] > 0.6 else {}


@pytest.mark.parametrize(
    ("sde", "x0", "exact"),
    [
        (scalar("1.01x dt + 0.87x dW", POSITIVE), 1.0, lambda t, W: np.exp(0.63155 * t + 0.87 * W)),
        (scalar("-x*(1 - x^2)/4 dt + (1 - x^2)/2 dW", (-1, 1)), 0.3, lambda t, W: np.tanh(W / 2 + np.arctanh(0.3))),
    ],
)
def test_the_manuals_milstein_scheme_has_strong_order_one(sde, x0, exact):
    milstein = manual_names("own-schemes.md", blocks=1)["Milstein"]
    study = ng.convergence(sde, x0, (0, 1), steps=(32, 128, 512), schemes=[milstein, "em"], exact=exact, seed=1)
    assert study.strong_order == pytest.approx({"milstein": 1, "em": 0.5}, abs=0.07)


def test_options_counters_and_warnings_are_the_schemes_own(tmp_path):
    solver = ng.compile(scalar("(2 - t) dt"), Drifting, speed=2)
    run = solver.solve(0, (0, 4), h=1)
    assert run["x"].tolist() == [[0, 4, 6, 6, 4]]
    assert (run.scheme, run.counters, run.fitted_steps) == ("drifting", {"falls": 0.25, "never": 0}, 0)
    run.save(tmp_path / "run.npz")
    assert ng.load(tmp_path / "run.npz").counters == run.counters
    with pytest.warns(ng.NsemgenWarning, match="fell in 70%"):
        pickle.loads(pickle.dumps(solver)).solve(0, (0, 10), h=1)


def test_a_stopped_path_counts_no_more():
    run = ng.compile(scalar("-dt"), Drifting, speed=1, stop=sp.Symbol("x") <= -1.5)
    with pytest.warns(ng.NsemgenWarning, match="fell in 100%"):
        run.solve([[0], [5]], (0, 5), h=1)


def test_a_late_subclass_of_a_subclass_is_found_and_replaces_no_scheme_of_ours():
    generate(models.decay(), "em")

    class Later(Drifting):
        pass

    class Impostor(Drifting):
        name = "em"

    assert generate(models.decay(), "later", speed=1).scheme == "later"
    assert "speed" not in generate(models.decay(), "em").source


def test_a_step_may_exchange_states():
    class Exchange(ng.Scheme):
        def advance(self, step):
            x, y, z = step.x
            return [sp.sin(z), z, y + 0 * x]

    ends = ng.compile(ng.SDE.from_equations("dx = dt; dy = dt; dz = dt"), Exchange).solve([1, 2, 3], (0, 1), h=1)
    assert ends.x[0, 1] == pytest.approx([np.sin(3), 3, 2])


def test_mistakes_are_named():
    class Empty(ng.Scheme):
        pass

    class Short(ng.Scheme):
        def advance(self, step):
            return step.x[0]

    class Unset(Drifting):
        def settings(self, values):
            return {}

    for scheme, message in (
        (Empty, "must define advance"),
        (Short, "one expression for each"),
        (Unset, "setting 'speed'"),
        (int, "subclass of ng.Scheme"),
    ):
        with pytest.raises(ng.ModelError, match=message):
            generate(models.decay(), scheme).solve(1, (0, 1), h=1)
