"""Write the statements and expressions of one function. Helpers are written out where they are called."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
from llvmlite import ir

from nsemgen.codegen.native.calls import call_builtin
from nsemgen.codegen.native.definitions import Definition, is_unrolled, lanes_of
from nsemgen.codegen.native.memory import Place, entry_of, field_of, table_in
from nsemgen.codegen.native.values import (
    RELATIONS,
    TRUTH,
    Arithmetic,
    Lanes,
    UntranslatableError,
    Value,
    common_kind,
    kind_of,
    llvm_type,
)
from nsemgen.kernels.abi.primitives import INTEGER


class Functions(Protocol):
    """The other functions of the module that is being written."""

    def definition_of(self, function: Any) -> Any:
        """The syntax of a Python function."""

    def define(self, function: Any, kinds: tuple[Any, ...], is_public: bool = True) -> Any:
        """Its LLVM function."""


@dataclass
class Frame:
    """One call that is being written out."""

    definition: Definition
    outer: Mapping[str, Any]
    names: dict[str, Any] = field(default_factory=dict)
    result: Any = None
    end: Any = None  # the block after it, if it has branches
    loops: list[tuple[Any, Any]] = field(default_factory=list)  # where `continue` and `break` go


class Writer:
    """Writes the body of one LLVM function."""

    def __init__(self, translator: Functions, function: Any, tables: dict[int, Any]) -> None:
        self._translator, self._tables = translator, tables
        self._entry, self._first = ir.IRBuilder(function.append_basic_block()), function.append_basic_block()
        self._entry.branch(self._first)
        self.builder = ir.IRBuilder(self._first)
        self.arithmetic = Arithmetic(self.builder)
        self._in_vectors = False
        self._frame: Frame

    def write(self, function: Any, args: list[Any]) -> None:
        """Write all of it."""
        self._inline(function, args)
        self.builder.ret_void()

    def _inline(self, function: Any, args: list[Any]) -> Any:
        definition, caller = self._translator.definition_of(function), getattr(self, "_frame", None)
        frame = self._frame = Frame(definition, function.__globals__)
        frame.end = None if definition.is_straight else self.builder.append_basic_block()
        for parameter, value in zip(definition.tree.args.args, args, strict=True):
            self._bind(parameter.arg, value)
        self._block(definition.tree.body)
        self._frame = caller or frame
        if frame.end is None:
            return frame.result
        self._go(frame.end, then=frame.end)
        return frame.result and frame.result.load(self.builder)

    def _variable(self, kind: Any) -> Place:
        self._entry.position_at_start(self._entry.block)
        return Place(kind, self._entry.alloca(llvm_type(kind)))

    def _bind(self, name: str, value: Any) -> None:
        names = self._frame.names
        if self._in_vectors or name not in self._frame.definition.changing:
            names[name] = value
            return
        if type(names.get(name)) is not Place:
            names[name] = self._variable(kind_of(value))
        if names[name].kind != kind_of(value) and names[name].kind is not common_kind(
            Value(names[name].kind, None), value
        ):
            raise TypeError(f"In {self._frame.definition.tree.name}, {name} changes its type.")
        names[name].store(self.arithmetic, value)

    # Statements

    def _block(self, body: list[ast.stmt]) -> None:
        for node in body:
            if isinstance(node, ast.For | ast.While) and node.orelse:
                raise UntranslatableError(f"{type(node).__name__.lower()} ... else")
            self._method("do", node)(node)

    def _method(self, verb: str, node: ast.AST) -> Any:
        if not (method := getattr(self, f"_{verb}_{type(node).__name__}", None)):
            raise UntranslatableError(f"{type(node).__name__}, as in {ast.unparse(node)!r:.60}")
        return method

    def _go(self, target: Any, then: Any = None) -> None:
        """End the block with a jump, and go on in another."""
        self.builder.branch(target)
        self.builder.position_at_end(then or self.builder.append_basic_block())

    def _do_Expr(self, node: ast.Expr) -> None:
        self._value(node.value)

    def _do_Assign(self, node: ast.Assign) -> None:
        value = self._value(node.value)
        for target in node.targets:
            self._assign(target, value)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._bind(target.id, value)
        elif isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self._assign(part, item)
        else:
            self._find(target).store(self.arithmetic, value)

    def _do_AugAssign(self, node: ast.AugAssign) -> None:
        found, value = self._find(node.target), self._value(node.value)
        if type(found) is not Place:
            self._assign(node.target, self.arithmetic.binary(type(node.op), found, value))
            return
        if found.width == 1 and type(value) is Value and value.width > 1:  # a count of the lanes in which a test holds
            bits = self.builder.ctpop(self.builder.bitcast(value.code, ir.IntType(value.width)))
            value = Value(INTEGER, self.builder.zext(bits, llvm_type(INTEGER)))
        found.store(self.arithmetic, self.arithmetic.binary(type(node.op), found.load(self.builder), value))

    def _do_Return(self, node: ast.Return) -> None:
        frame, value = self._frame, node.value and self._value(node.value)
        if frame.end is None:
            frame.result = value
            return
        if node.value:
            frame.result = frame.result or _Results(self, value)
            frame.result.store(self.arithmetic, value)
        self._go(frame.end)

    def _do_Break(self, node: ast.Break) -> None:
        self._go(self._frame.loops[-1][1])

    def _do_Continue(self, node: ast.Continue) -> None:
        self._go(self._frame.loops[-1][0])

    def _test(self, node: ast.expr) -> Any:
        return self.arithmetic.code(self._value(node), TRUTH)

    def _do_If(self, node: ast.If) -> None:
        with self.builder.if_else(self._test(node.test)) as branches:
            for branch, body in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self._block(body)

    @contextmanager
    def _loop(self, test: Callable[[], Any]) -> Iterator[None]:
        head, body, after = (self.builder.append_basic_block() for _ in range(3))
        self._go(head, then=head)
        self.builder.cbranch(test(), body, after)
        self.builder.position_at_end(body)
        self._frame.loops.append((head, after))
        yield
        self._frame.loops.pop()
        self._go(head, then=after)

    def _do_While(self, node: ast.While) -> None:
        with self._loop(lambda: self._test(node.test)):
            self._block(node.body)

    def _unroll(self, node: ast.For, args: list[Any]) -> None:
        if any(isinstance(inner, ast.Break | ast.Continue) for inner in ast.walk(node)):
            raise UntranslatableError("break or continue in a loop that is written out")
        if not isinstance(node.iter, ast.Tuple) and any(type(arg) is Value for arg in args):
            raise UntranslatableError("for _ in a range that is not constant")
        for item in args if isinstance(node.iter, ast.Tuple) else range(*args):
            self._assign(node.target, item)
            self._block(node.body)

    def _is_before(self, index: Value, stop: Any, step: Any) -> Any:
        """Whether a range goes on."""
        if type(step) is not Value:
            return self.arithmetic.compare(">" if step < 0 else "<", index, stop).code
        tests = (self.arithmetic.compare(*each) for each in (("<", step, 0), (">", index, stop), ("<", index, stop)))
        return self.builder.select(*(test.code for test in tests))

    def _do_For(self, node: ast.For) -> None:
        is_range = isinstance(node.iter, ast.Call) and self._value(node.iter.func) is range
        if not is_range and not isinstance(node.iter, ast.Tuple):
            raise UntranslatableError(f"a loop over {ast.unparse(node.iter)}")
        args = [self._value(arg) for arg in getattr(node.iter, "args", None) or getattr(node.iter, "elts", [])]
        if is_unrolled(node):
            self._unroll(node, args)
            return
        is_vector = (width := lanes_of(node)) > 1
        start, stop, step = (0, args[0], width) if len(args) == 1 else (*args, 1)[:3]
        counter = self._variable(INTEGER)
        counter.store(self.arithmetic, start)
        with self._loop(lambda: self._is_before(counter.load(self.builder), stop, step)):
            index, names = counter.load(self.builder), self._frame.names
            following = self.builder.add(index.code, self.arithmetic.code(step, INTEGER), flags=["nsw"])
            self.builder.store(following, counter.address)
            if is_vector:
                self._in_vectors, self._frame.names = True, dict(names)
            self._assign(node.target, Lanes(index, width) if is_vector else index)
            self._block(node.body)
            if is_vector:
                self._in_vectors, self._frame.names = False, names

    # Expressions

    def _value(self, node: ast.expr) -> Any:
        found = self._find(node)
        return found.load(self.builder) if type(found) is Place else found

    def _find(self, node: ast.expr) -> Any:
        """An expression's value, or the place that holds it."""
        return self._method("find", node)(node)

    def _find_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def _find_Name(self, node: ast.Name) -> Any:
        names = self._frame.names if node.id in self._frame.names else self._frame.outer
        return names[node.id] if node.id in names else getattr(builtins, node.id)

    def _find_Tuple(self, node: ast.Tuple) -> Any:
        return tuple(self._value(item) for item in node.elts)

    def _find_Attribute(self, node: ast.Attribute) -> Any:
        owner = self._value(node.value)
        return field_of(self.builder, owner, node.attr) if type(owner) is Value else getattr(owner, node.attr)

    def _find_Subscript(self, node: ast.Subscript) -> Any:
        owner, index = self._value(node.value), self._value(node.slice)
        if type(owner) is not tuple:
            pointer = table_in(self.builder, owner, self._tables) if isinstance(owner, np.ndarray) else owner
            return entry_of(self.arithmetic, pointer, index)
        if type(index) is not Value:
            return owner[index]
        chosen = owner[0].code
        for k, item in enumerate(owner[1:], 1):
            chosen = self.builder.select(self.arithmetic.compare("==", index, k).code, item.code, chosen)
        return Value(owner[0].kind, chosen)

    def _find_BinOp(self, node: ast.BinOp) -> Any:
        chain = [node]  # a long product leans to the left, further than Python may recurse
        while isinstance(chain[-1].left, ast.BinOp):
            chain.append(chain[-1].left)
        value = self._value(chain[-1].left)
        for link in reversed(chain):
            value = self.arithmetic.binary(type(link.op), value, self._value(link.right))
        return value

    def _find_UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = self._value(node.operand)
        if isinstance(node.op, ast.UAdd):
            return value
        if isinstance(node.op, ast.Not):
            return self.arithmetic.binary(ast.BitXor, self.arithmetic.cast(value, TRUTH), True)
        return (
            self.arithmetic.binary(ast.BitXor, value, -1)
            if isinstance(node.op, ast.Invert)
            else self.arithmetic.negative(value)
        )

    def _find_Compare(self, node: ast.Compare) -> Any:
        if any(type(op) not in RELATIONS for op in node.ops):
            raise UntranslatableError(f"the comparison {ast.unparse(node)}")
        values = [self._value(each) for each in (node.left, *node.comparators)]
        tests = (self.arithmetic.compare(RELATIONS[type(op)], *values[k : k + 2]) for k, op in enumerate(node.ops))
        return reduce(partial(self.arithmetic.binary, ast.BitAnd), tests)

    def _find_BoolOp(self, node: ast.BoolOp) -> Any:
        """Its value is only ever used as a truth."""
        result, after = self._variable(TRUTH), self.builder.append_basic_block()
        for operand in node.values:
            test, following = self._test(operand), self.builder.append_basic_block()
            self.builder.store(test, result.address)
            self.builder.cbranch(test, *((following, after) if isinstance(node.op, ast.And) else (after, following)))
            self.builder.position_at_end(following)
        self._go(after, then=after)
        return result

    def _find_IfExp(self, node: ast.IfExp) -> Any:
        test, after = self._test(node.test), self.builder.append_basic_block()
        starts, ends = [self.builder.append_basic_block() for _ in range(2)], []
        self.builder.cbranch(test, *starts)
        for start, branch in zip(starts, (node.body, node.orelse), strict=True):
            self.builder.position_at_end(start)
            ends.append((self._value(branch), self.builder.block))
        (a, _), (b, _) = ends
        result = self._variable(kind_of(a) if kind_of(a) == kind_of(b) else common_kind(a, b))
        for value, block in ends:
            self.builder.position_at_end(block)
            result.store(self.arithmetic, value)
            self._go(after, then=after)
        return result

    def _find_Call(self, node: ast.Call) -> Any:
        if node.keywords:
            raise UntranslatableError(f"keyword arguments, as in {ast.unparse(node)!r:.60}")
        function, args = self._value(node.func), [self._value(arg) for arg in node.args]
        if not hasattr(function, "py_func"):
            return call_builtin(self.arithmetic, function, args)
        if not function.targetoptions.get("forceinline"):
            callee = self._translator.define(function.py_func, tuple(map(kind_of, args)), is_public=False)
            return self.builder.call(callee, [self.arithmetic.code(arg, kind_of(arg)) for arg in args])
        flags, self.arithmetic.flags = self.arithmetic.flags, tuple(sorted(function.targetoptions.get("fastmath", ())))
        result, self.arithmetic.flags = self._inline(function.py_func, args), flags
        return result


class _Results:
    """Where a helper with branches leaves what it returns: a value, or a tuple of them."""

    def __init__(self, writer: Writer, first: Any) -> None:
        self._is_tuple = type(first) is tuple
        self._places = [writer._variable(kind_of(item)) for item in (first if self._is_tuple else [first])]

    def store(self, arithmetic: Arithmetic, value: Any) -> None:
        for place, item in zip(self._places, value if self._is_tuple else [value], strict=True):
            place.store(arithmetic, item)

    def load(self, builder: Any) -> Any:
        values = tuple(place.load(builder) for place in self._places)
        return values if self._is_tuple else values[0]
