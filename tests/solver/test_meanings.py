"""No value changes its meaning on the way in."""

import datetime
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
import xarray

import nsemgen as ng
from tests.helpers import python

x, y, k = sp.symbols("x y k")


@pytest.fixture(scope="module")
def start():
    solver = ng.compile(ng.SDE([x, y], [-k * x, 0], 0, params={k: 1}), "em")
    return lambda x0, **more: solver.solve(x0, **({"t_span": (0, 1), "h": 1} | more)).x[:, 0].tolist()


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (pd.Series({"y": 2, "x": 1}), [[1, 2]]),
        (pd.Series({y: 2, x: 1}), [[1, 2]]),
        (pd.Series([1, 2]), [[1, 2]]),
        (pd.DataFrame({"y": [2, 4], "x": [1, 3]}), [[1, 2], [3, 4]]),
        (pd.DataFrame({"y": [2, 4], "x": [1, 3]}).T, [[1, 2], [3, 4]]),
        (pd.DataFrame([[1, 2], [3, 4]], index=["first", "second"]), [[1, 2], [3, 4]]),
        (xarray.DataArray([2, 1], {"state": ["y", "x"]}), [[1, 2]]),
        (np.ma.array([1, 2]), [[1, 2]]),
    ],
)
def test_labelled_starts_are_matched_by_label(start, x0, expected):
    assert start(x0) == expected


def test_one_state_may_have_a_series_over_named_paths():
    solution = ng.compile(ng.SDE(x, 0, 0), "em").solve(pd.Series({"a": 1, "b": 2}), (0, 1), h=1, paths=2)
    assert solution.x0.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": pd.Series({"x": 1, "z": 2})}, "'z', which is not a state"),
        ({"x0": pd.DataFrame({"x": [1]})}, "no value for 'y'"),
        ({"x0": pd.Series([1, 2], ["x", "x"])}, "twice"),
        ({"x0": {"x": pd.Series([1, 3]), "y": pd.Series([2, 4])[::-1]}}, "different orders"),
        ({"x0": np.ma.masked_equal([1, -999], -999)}, "masked"),
        ({"x0": [np.ma.masked_equal([1, -999], -999)] * 2}, "masked"),
        ({"x0": pd.Series({"x": 1, "y": None}, dtype="Float64")}, "x0 of y"),
        ({"x0": [1, None]}, "fillna"),
        ({"params": {k: np.ma.masked}}, "masked"),
        ({"params": {k: np.ma.masked_equal([1, -999], -999)}}, "masked"),
        ({"params": {k: np.timedelta64(5, "ns")}}, "timedelta"),
        ({"params": {k: np.array([1.0, np.timedelta64(5, "ns")], dtype=object)}}, "timedelta"),
        ({"h": np.timedelta64(1, "ns")}, "timedelta"),
        ({"t_span": (0, datetime.timedelta(1))}, "timedelta"),
        ({"save_at": pd.to_timedelta([1], "ns")}, "timedelta"),
    ],
)
def test_what_would_change_its_meaning_is_refused(start, keywords, message):
    with pytest.raises(ng.ModelError, match=message):
        start(**({"x0": [1, 2]} | keywords))


def test_a_state_that_can_break_its_declaration():
    price = sp.Symbol("S", positive=True)
    with pytest.warns(ng.NsemgenWarning, match="S was declared positive"):
        ng.compile(ng.SDE(price, 0, 1), observe={"part": sp.Max(price, 0)})
    with pytest.warns(ng.NsemgenWarning, match="S was declared positive"):
        ng.compile(ng.SDE(sp.Symbol("S"), 0, 1), observe={"part": sp.Max(price, 0)})
    with warnings.catch_warnings(action="error"):
        ng.compile(ng.SDE(price, 0, price, domain={price: (0, None)}), observe={"part": sp.Max(price, 0)})


@pytest.mark.parametrize(("word", "good", "bad"), [("positive", 1, -1), ("nonzero", -1, 0), ("integer", 2, 0.5)])
def test_a_parameter_that_breaks_its_declaration(word, good, bad):
    a, b = sp.symbols("a b", **{word: True})
    sde = ng.SDE(x, a, 1, params={a: good})
    solver = ng.compile(sde, "em", observe={"sum": x + b})
    solver.solve(0, (0, 1), h=1, params={b: good})
    for name, call in (
        ("a", lambda: ng.analyze(sde, {a: bad})),
        ("a", lambda: ng.compile(ng.SDE(x, a, 1, params={a: bad}), "em")),
        ("a", lambda: solver.solve(0, (0, 1), h=1, params={a: [good, bad], b: good})),
        ("b", lambda: solver.solve(0, (0, 1), h=1, params={b: bad})),
    ):
        with pytest.warns(ng.NsemgenWarning, match=f"{name} was declared {word}, but is given {bad}"):
            call()


def test_the_conditions_do_not_hide_behind_a_declaration():
    a = sp.Symbol("a", positive=True)
    certificate = ng.analyze(ng.SDE([x, y], [a, k], 0, domain={x: (0, None), y: (0, None)}))
    assert set(map(str, certificate.parameter_conditions.args)) == {"a >= 0", "k >= 0"}
    assert "Declared: a > 0" in str(certificate)
    assert "a >= 0" in json.loads(certificate.to_json())["parameter_conditions"]


def test_a_solver_keeps_its_own_copy_of_observe():
    observe = {"twice": 2 * x}
    solver = ng.compile(ng.SDE(x, 0, 0), "em", observe=observe)
    observe["twice"] = 3 * x
    assert pickle.loads(pickle.dumps(solver)).solve(1, (0, 1), h=1)["twice"][0, 0] == 2


@pytest.mark.slow
def test_solve_in_a_thread_that_outlives_the_main_one():
    script = """
import threading, nsemgen as ng
def work():
    threading.main_thread().join()
    solver = ng.compile(ng.SDE.from_equations("dx = dW"), "em")
    print(solver.solve(0, (0, 1), h=0.001, paths=20_000, keep="stats", threads=2).paths)
threading.Thread(target=work).start()
"""
    assert python("-c", script).stdout == "20000\n"
