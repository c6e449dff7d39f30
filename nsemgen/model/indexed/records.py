"""The arguments of a model with indices as plain data, for JSON. Reading them evaluates no text."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.model.indexed.arrays import is_sparse
from nsemgen.symbolic.transitions import Event, Jump
from nsemgen.symbolic.trees import from_tree, to_tree

_TRANSITIONS = {"Jump": Jump, "Event": Event}


def encoded(value: Any) -> Any:
    """Anything but a number, a text or None becomes a list that starts with its kind."""
    if isinstance(value, sp.MatrixBase):
        return encoded(value.tolist())
    if isinstance(value, sp.Basic):
        return ["formula", to_tree(value)]
    if is_sparse(value):
        return ["sparse", value.data.tolist(), value.indices.tolist(), value.indptr.tolist(), list(value.shape)]
    if isinstance(value, np.ndarray | np.generic):
        return ["array", value.tolist()] if value.ndim else value.item()
    if isinstance(value, Jump | Event):
        return [type(value).__name__, encoded({field.name: getattr(value, field.name) for field in fields(value)})]
    if hasattr(value, "items"):
        return ["dict", *([encoded(key), encoded(item)] for key, item in value.items())]
    return ["tuple", *map(encoded, value)] if isinstance(value, list | tuple) else value


def decoded(record: Any) -> Any:
    """What `encoded` wrote."""
    if not isinstance(record, list):
        return record
    kind, *parts = record
    if kind == "sparse":
        from scipy import sparse

        (matrix := sparse.csr_array(tuple(parts[:3]), shape=tuple(parts[3]))).check_format(full_check=True)
        return matrix
    if kind in ("formula", "array"):
        return from_tree(parts[0]) if kind == "formula" else np.array(parts[0], dtype=float)
    if kind == "dict":
        return {decoded(key): decoded(item) for key, item in parts}
    return tuple(map(decoded, parts)) if kind == "tuple" else _TRANSITIONS[kind](**decoded(parts[0]))
