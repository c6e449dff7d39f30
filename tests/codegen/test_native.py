"""Our translation gives the bits that numba gives. The tests of exports hold whole solvers to the same."""

import ctypes

import numba
import numpy as np
import pytest

from nsemgen.codegen.cache import compile_source
from nsemgen.codegen.loading import compiled
from nsemgen.kernels.abi.job import SPARE_ROWS
from nsemgen.kernels.abi.launch import JobStruct, address
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.abi.primitives import INTEGER, JIT_OPTIONS, ROW
from nsemgen.kernels.slow_paths import skewed_fit, tail_fit

SIGNATURE = numba.types.void(ROW, ROW, ROW, INTEGER)
SOURCE = """
import math
from math import *
import numpy as np
from nsemgen.kernels.abi.primitives import *
from nsemgen.kernels.math.scalar import *
from nsemgen.kernels.math.vector import *
T, V, S = np.array([[-3.0, 0.5, 2.0, 7.0], [1.0, 4.0, 2.0, 2.5], [0.8, -1.3, 0.1, 0.0]])
A = np.array([-3.0, 7.0, 0.3, 0.2, -0.1, 0.5, 0.3, -0.4, 0.05])

def f(first, second, results, count):
    for i in {loop}(count):
        a, b = first[i], second[i]
        results[i] = {formula}
"""
SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, 1.0, -1.0, 2.0, 1e308, -750.0, 0.5]
ON_VECTORS = [
    "-a**7 / b**2 + a**3 - 0.1 * b",
    "where((a < b) & (a != 1.0) | (not a >= 0.5), maximum(a, b), fast_minimum(abs(a), b))",
    "exp(a) + expm1(b) * tanh(a)",
    "power(a, b) + log(a) + log1p(b)",
    "normal_tail(a) * sqrt(b) + floor(a) * ceiling(b)",
    "where(b > 1.0, 1.0 / 0.0, 2.0 / 3.0 * a)",
]
ON_SCALARS = [
    "modulo(a, b)",
    "min(a, b) + 2.0 * max(a, b)",
    "look_up(T, V, S, A, a) + look_up_cubic(T, V, S, A, b, 1.0) + next_knot(T, V, S, A, a, b)",
    "gamma_function(a) + lgamma(b)",
    "atan2(a, b) + asinh(a) + erfc(b) + math.erf(a)",
    "(i & 3) / 2 + (i >> 1) if 0.0 < a < 3.0 and not b < 0.0 or i > 900 else -i",
]


@pytest.mark.parametrize("formula", ON_VECTORS + ON_SCALARS)
def test_the_same_bits_as_numba(formula):
    source = SOURCE.format(loop="side_by_side" if formula in ON_VECTORS else "range", formula=formula)
    module, (ours,) = compile_source(source, lambda module: [(module.f, SIGNATURE)], lightly=True)
    drawn = np.random.default_rng(1).normal(0, 3, (2, 880))
    a, b = (np.r_[grid.ravel(), values] for grid, values in zip(np.meshgrid(SPECIAL, SPECIAL), drawn, strict=True))
    results = np.zeros((2, len(a)))
    for function, found in zip((ours, numba.cfunc(SIGNATURE, **JIT_OPTIONS)(module.f)), results, strict=True):
        call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)(function.address)
        call(address(a), address(b), address(found), len(a))
    assert np.isfinite(results).sum() > 200
    assert np.array_equal(*np.where(np.isnan(results), 7.0, results).view(np.int64))


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), [(skewed_fit, "fit_skewed"), (tail_fit, "fit_tails")])
def test_the_slow_paths_give_the_same_bits_too(module, name):
    kernel, random = Kernel(module.__name__, name), np.random.default_rng(2)
    function, signature = kernel.found_in(vars(module))
    shapes = [random.uniform(-0.7, 0.7, 256), random.choice([-1, 0, 0.3, 1], 256)] * (name == "fit_skewed")
    operands = [*10 ** random.uniform(-1, 1, (2, 256)), *shapes, random.normal(0, 1, 256)]
    spare, results = np.zeros(SPARE_ROWS * 256), np.zeros((2, 256))
    job = JobStruct()
    job.memory.spare = address(spare)
    for made, found in zip((compiled(kernel), numba.cfunc(signature, **JIT_OPTIONS)(function)), results, strict=True):
        call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (len(operands) + 2), ctypes.c_int64)(made.address)
        call(ctypes.addressof(job), *map(address, operands), address(found), 251)
    assert np.array_equal(*results[:, :251])
    assert (results[0] != operands[-1]).mean() > 0.3


def run_body(body):
    source = f"def f(a, b, results, count):\n    total = 0.0\n    {body}\n    results[0] = total\n"
    module, (ours,) = compile_source(source, lambda module: [(module.f, SIGNATURE)])
    a, b, found, expected = np.array([2.0, 3.0, 5.0]), np.array([7.0, -1.0]), np.zeros(1), np.zeros(1)
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)(ours.address)(*map(address, (a, b, found)), 3)
    module.f(a, b, expected, 3)
    return found[0], expected[0]


@pytest.mark.parametrize(
    "body",
    [
        "for i in range(count - 1, -1, 2 - count): total = 10.0 * total + a[i]",
        "for i in range(count - 1, 0, -1): total = 10.0 * total + a[i]",
        "for i in range(0, count, count - 1): total = 10.0 * total + a[i]",
        "total = a[0]**-1 + a[0]**-3 + a[1]**0 + +b[1]",
        "total = max(a[0], b[0], a[2]) + min(a[0], a[1], b[1]) + (0.0 < a[0] < a[1] < b[1])",
    ],
)
def test_python_means_the_same_when_translated(body):
    found, expected = run_body(body)
    assert found == expected != 0


@pytest.mark.parametrize(
    ("body", "name"),
    [
        ("for i in range(count): total += 1.0\n    else: total = 0.0", "for ... else"),
        ("total = a[0] % b[0]", "a % b"),
        ("total = count // 2", "a // b"),
        ("total = a[0] ** b[0]", "exponent"),
        ("total = round(a[0])", "round"),
        ("total = max(a[0], b[0], key=abs)", "keyword"),
        ("total = [1.0][0]", "List"),
        ("for i in reversed(range(count)): total += a[i]", "loop over reversed"),
        ("for _ in range(count): total += 1.0", "not constant"),
    ],
)
def test_the_rest_is_refused_by_name(body, name):
    with pytest.raises(TypeError, match=f"The translator does not know .*{name}"):
        run_body(body)
