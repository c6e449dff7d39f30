import re

import llvmlite.binding
import numba
import pytest

from benchmarks import workloads
from nsemgen.compiler import generate
from nsemgen.kernels import normals, tail_fit
from nsemgen.kernels.job import STAGE_SIGNATURE
from nsemgen.kernels.primitives import JIT_OPTIONS
from tests.helpers import allow_warnings

pytestmark = pytest.mark.skipif(not llvmlite.binding.get_host_cpu_features().get("avx2"), reason="needs AVX2")


def vector_loops(function, signature):
    """The bodies of the function's loops that store four or more doubles at once."""
    code = numba.cfunc(signature, **JIT_OPTIONS)(function).inspect_llvm()
    own = re.search(rf"^define [^\n]*@_ZN[^\n]*{function.__name__}B.*?^}}", code, re.MULTILINE | re.DOTALL).group()
    blocks = re.findall(r"^vector\.body\d*:.*?\n\n", own, re.MULTILINE | re.DOTALL)
    return [block for block in blocks if re.search(r"store <(4|8|16) x (double|i64)>", block)]


@allow_warnings
@pytest.mark.parametrize("scheme", ["nsem", "fitted", "matched"])
@pytest.mark.parametrize("name", ["gbm", "heston", "sir", "hodgkin_huxley", "species"])
def test_every_loop_of_a_step_is_vectorised(name, scheme):
    work = workloads.species(9) if name == "species" else getattr(workloads, name)()
    source = generate(work.sde, scheme, **(work.nsem_options if scheme == "nsem" else {})).source
    module = {}
    exec(source, module)
    for stage in module["STAGES"][0]:
        text = re.search(rf"def {stage.__name__}\(.*?\n\n\n", source, re.DOTALL).group()
        assert len(vector_loops(stage, STAGE_SIGNATURE)) == text.count("for i in range") > 0


def test_the_generator_and_the_rare_branch_are_vectorised():
    assert len(vector_loops(normals.fill_normals, normals.FILL_NORMALS_SIGNATURE)) >= 3
    assert any("fdiv <" in loop for loop in vector_loops(tail_fit.fit_tails, tail_fit.FIT_TAILS_SIGNATURE))
