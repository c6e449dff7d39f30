"""Translate the functions of a module to LLVM's language."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

from llvmlite import ir

from nsemgen.codegen.native.definitions import Definition, definitions_in, definitions_of
from nsemgen.codegen.native.values import Value, llvm_type
from nsemgen.codegen.native.writer import Writer


class Translator:
    """Fills one module. `own` has the functions of a generated module, whose source is in no file."""

    def __init__(self, own: Mapping[str, Definition], own_module: str) -> None:
        self.module, self._own, self._own_module = ir.Module(), own, own_module
        # The C library is called through its addresses: the loader sets no room aside for stubs.
        self.module.add_named_metadata("llvm.module.flags", [ir.IntType(32)(7), "RtLibUseGOT", ir.IntType(32)(1)])
        self._tables: dict[int, Any] = {}
        self._functions: dict[Any, Any] = {}

    def definition_of(self, function: Any) -> Definition:
        """The syntax of a Python function."""
        found = self._own if function.__module__ == self._own_module else definitions_of(function.__module__)
        return found[function.__name__]

    def define(self, function: Any, kinds: tuple[Any, ...], is_public: bool = True) -> Any:
        """The LLVM function for one that returns nothing."""
        if function not in self._functions:
            signature = ir.FunctionType(ir.VoidType(), [llvm_type(kind) for kind in kinds])
            made = self._functions[function] = ir.Function(self.module, signature, function.__name__)
            made.linkage = "" if is_public else "internal"
            for attribute in ("nounwind", "noinline"):
                made.attributes.add(attribute)
            Writer(self, made, self._tables).write(function, list(map(Value, kinds, made.args)))
        return self._functions[function]


def translate(functions: list[tuple[Any, Any]], tree: ast.Module, module: str) -> str:
    """The text for LLVM of these functions, each with its signature, from a module of this syntax and name."""
    translator = Translator(definitions_in(tree), module)
    for function, signature in functions:
        translator.define(function, signature.args)
    return str(translator.module)
