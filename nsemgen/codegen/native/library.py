"""Have LLVM make machine code for this processor, and load it."""

import sys
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba import config
from numba.core import externals
from numba.core.compiler_lock import global_compiler_lock


class Function(NamedTuple):
    """Its machine code, and any array that this points to, live as long as its `owners` do."""

    address: int
    owners: Any


@cache
def processor() -> tuple[str, str]:
    """Its name and its features, unless numba's settings name others."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    if not config.ENABLE_AVX and "+avx" in features:
        features += ",-avx"  # coming last, it takes away all that builds on AVX too
    return config.CPU_NAME or llvm.get_host_cpu_name(), features if config.CPU_FEATURES is None else config.CPU_FEATURES


def _target_machine() -> Any:
    (name, features), target = processor(), llvm.Target.from_triple(llvm.get_process_triple())
    # In the small model a constant is one operand. It needs code and data close together, which `load` sees to.
    is_small = target.name == "x86-64" and sys.platform == "linux"
    reloc = "pic" if is_small or target.name.startswith("ppc") else "static" if "x86" in target.name else "default"
    model = "small" if is_small else "jitdefault"
    return target.create_target_machine(name, features, opt=2, reloc=reloc, codemodel=model, jit=True)


def optimised(text: str, lightly: bool = False) -> Any:
    """A module in LLVM's language, checked and optimised. A model's own code runs as fast if that is done `lightly`."""
    machine, module = _target_machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization, options.slp_vectorization, options.loop_unrolling = True, False, False
    options.loop_interleaving = True
    passes = llvm.create_pass_builder(machine, options)
    if lightly and hasattr(manager := llvm.create_new_module_pass_manager(), "add_sroa_pass"):  # llvmlite 0.44 lacks it
        manager.add_sroa_pass()
        manager.add_simplify_cfg_pass()
        manager.add_loop_rotate_pass()
    else:
        manager = passes.getModulePassManager()
    manager.run(module, passes)
    return module


def emitted(module: Any) -> bytes:
    """The object file for a module that has been optimised."""
    return bytes(_target_machine().emit_object(module))


def machine_code(text: str, lightly: bool = False) -> bytes:
    """The object file for a module in LLVM's language."""
    return emitted(optimised(text, lightly))


def load(code: bytes, names: list[str], owner: Any = None) -> list[Function]:
    """The functions of an object file. They keep `owner` alive."""
    with global_compiler_lock:
        externals.c_math_functions.install(None)  # numba's code may call its C helpers
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return [Function(engine.get_function_address(name), (engine, owner)) for name in names]
