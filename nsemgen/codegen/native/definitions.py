"""What must be known of a function's syntax before it is translated."""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from nsemgen.kernels.abi.primitives import MANY_LANES, VECTOR_LANES
from nsemgen.snapshot import source_of


class Definition(NamedTuple):
    """A function's syntax. `changing` has the names that need a place in memory, since control flow may change them."""

    tree: ast.FunctionDef
    changing: frozenset[str]
    is_straight: bool


def lanes_of(node: ast.AST) -> int:
    """How many passes of a loop run at once."""
    name = getattr(getattr(getattr(node, "iter", None), "func", None), "id", "")
    return {"side_by_side": VECTOR_LANES, "many_side_by_side": MANY_LANES}.get(name, 1)


def is_unrolled(node: ast.AST) -> bool:
    """Whether a loop is written out pass by pass."""
    return isinstance(node, ast.For) and (isinstance(node.iter, ast.Tuple) or ast.unparse(node.target) == "_")


def _statements(body: list[ast.stmt]) -> Iterator[ast.stmt]:
    """All but what only a loop over vectors binds."""
    for node in body:
        yield node
        if lanes_of(node) > 1:
            yield from (inner for inner in getattr(node, "body", []) if isinstance(inner, ast.AugAssign))
        else:
            yield from _statements(getattr(node, "body", []) + getattr(node, "orelse", []))


def _definition(tree: ast.FunctionDef) -> Definition:
    statements, bound = list(_statements(tree.body)), Counter(arg.arg for arg in tree.args.args)
    is_straight = not any(
        isinstance(node, ast.If | ast.While | ast.For) and not is_unrolled(node) for node in statements
    )
    for node in statements:
        targets = node.targets if isinstance(node, ast.Assign) else [node.target] if hasattr(node, "target") else []
        names = (part for target in targets for part in getattr(target, "elts", [target]))
        bound.update(name.id for name in names if isinstance(name, ast.Name))
    return Definition(
        tree, frozenset(name for name, count in bound.items() if count > 1 and not is_straight), is_straight
    )


def definitions_in(tree: ast.Module) -> dict[str, Definition]:
    """The functions of a module."""
    return {node.name: _definition(node) for node in tree.body if isinstance(node, ast.FunctionDef)}


@cache
def definitions_of(module: str) -> dict[str, Definition]:
    """Those of one of the package's modules."""
    return definitions_in(ast.parse(source_of(module)))
