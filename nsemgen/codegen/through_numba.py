"""Have numba compile functions, into one object file that can be kept and loaded like the translator's."""

from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
from numba import cfunc
from numba.core.compiler import Compiler, CompilerBase, DefaultPassBuilder

from nsemgen.codegen.native.library import emitted
from nsemgen.kernels.abi.job import STAGE_SIGNATURE
from nsemgen.kernels.abi.primitives import JIT_OPTIONS

_NEEDLESS = {
    *("with_lifting", "inline_closure_likes", "rewrite_semantic_constants", "dead_branch_prune", "generic_rewrites"),
    *("Rewrite dynamic raises", "make_function_op_code_to_jit_function", "inline_inlinables", "find_literally"),
    *("literal_unroll", "reconstruct_ssa", "LiteralPropagation", "strip_phis", "inline_overloads", "nopython_rewrites"),
}


class _ForStages(CompilerBase):
    """A stage has no closure and no branch, and its variables keep their types. So most passes would find nothing."""

    def define_pipelines(self) -> list[Any]:
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [each for each in manager.passes if each[0].name() not in _NEEDLESS]
        manager.finalize()
        return [manager]


def code_by_numba(functions: Sequence[tuple[Callable[..., None], Any]]) -> tuple[bytes, bool]:
    """The machine code of these functions, each with its signature; and whether another process could use it."""
    whole = None
    for function, signature in functions:
        pipeline = _ForStages if signature is STAGE_SIGNATURE else Compiler
        made = cfunc(signature, pipeline_class=pipeline, **JIT_OPTIONS)(function)
        module = llvm.parse_assembly(made.inspect_llvm())
        module.get_function(made.native_name).name = function.__name__
        if whole is None:
            whole = module
        else:
            whole.link_in(module)
    whole = whole or llvm.parse_assembly("")
    # numba reaches an array of over a megabyte by its address in this process.
    return emitted(whole), not any(each.name.startswith("numba.dynamic.globals") for each in whole.global_variables)
