"""The density of a diffusion's move from one value to another, by the kernel."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.codegen.formulas import caller_of, compile_formulas
from nsemgen.errors import ModelError
from nsemgen.ir.face_values import with_face_limits
from nsemgen.kernels.abi.launch import address, set_fields, structure_of
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.filters.density import MEMORY
from nsemgen.kernels.filters.likeliest_path import MOVES_DTYPE
from nsemgen.model.system import is_non_lipschitz
from nsemgen.studies.fitting.method import UnsuitedError, side_by_side
from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.algebra import node_count
from nsemgen.symbolic.calculus import JUMPING, derivative
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.switches import is_stepwise, next_switches, soonest
from nsemgen.symbolic.table import Reading

_WEIGH_MOVES = Kernel("nsemgen.kernels.filters.density", "weigh_moves")
_Moves = structure_of(MOVES_DTYPE)
_MOST_NODES = 400  # of the formulas that are differentiated four times


class DiffusionMoves:
    """`waits` are those of the model's switches in time. `is_quick` says that Laplace's method serves between them."""

    def __init__(self, model: Model) -> None:
        self.model, system = model, model.system
        (x,), (f,), (sizes,) = system.states, system.drift, system.noise_sizes
        variance, is_timed = sp.Add(*(g**2 for g in sizes)), not is_stepwise((f, *sizes), system.time)
        functions = {"coefficients": [with_face_limits(expr, system) for expr in (f, variance)]}
        kinks = (
            node for e in (f, *sizes) for node in e.atoms(*JUMPING, Reading, sp.Abs, sp.Max, sp.Min) if _bends(node, x)
        )
        self.is_quick = not (is_timed or any(kinks) or node_count(f + variance) > _MOST_NODES)
        if self.is_quick:
            sigma = sizes[0] if len(sizes) == 1 else sp.sqrt(variance)
            mu = f / sigma - derivative(sigma, x) / 2
            potential = [(mu**2 + sigma * derivative(mu, x)) / 2]
            for _ in range(2):
                potential.append(sigma * derivative(potential[-1], x))
            functions["potential"] = [sigma, derivative(sigma, x), mu, *potential]
        self.waits = next_switches((f, *sizes), system.time, [x])
        if self.waits:
            functions["switch"] = [soonest(self.waits)]
        if ahead := next_switches((f, *sizes), x, [system.time]):
            behind = next_switches([expr.xreplace({x: -x}) for expr in (f, *sizes)], x, [system.time])
            functions["features"] = [soonest(ahead), soonest(behind).xreplace({x: -x})]
        try:
            self._code = compile_formulas(functions, [system.time, x], model.symbols)
        except ModelError as error:
            raise UnsuitedError(str(error)) from None
        self._blank = _Moves(is_timed=is_timed, covariates=len(model.covariates), covariates_at=len(model.parameters))
        set_fields(self._blank, **{name: each.address for name, each in self._code.items()})
        for face in system.faces:
            side = "low" if face.side > 0 else "high"
            mirrors = face.rule is not None or is_non_lipschitz(system.noise_sizes[0], face)
            set_fields(self._blank, **{f"{side}_absorbs": face.rule == "absorb", f"{side}_mirrors": mirrors})

    def weigh(self, moves: np.ndarray, held: np.ndarray, values: Values, threads: int) -> np.ndarray:
        """For each move, which is a time, a gap and two ends: its log-density, and the error of that."""
        low, high = (evaluate(bound, values) for bound in self.model.system.float_bounds[0])
        results, packed = (
            np.empty((len(moves), 2)),
            np.array([values.get(p, 0.0) for p in self.model.symbols], dtype=float),
        )
        records, parts = [_Moves.from_buffer_copy(self._blank) for _ in range(threads)], list[dict[str, Any]]()
        for k, record in enumerate(records):
            own = {"moves": moves[k::threads].copy(), "held": held[k::threads].copy(), "parameters": packed.copy()}
            parts.append(own | {"results": np.empty((len(own["moves"]), 2)), "memory": np.empty(MEMORY)})
            set_fields(record, count=len(own["moves"]), low=low, high=high)
            set_fields(record, **{name: address(array) for name, array in parts[k].items()})

        def cancel() -> None:
            for record in records:
                record.cancelled = 1

        side_by_side([partial(caller_of(_WEIGH_MOVES), record) for record in records], threads, cancel)
        for k, part in enumerate(parts):
            results[k::threads] = part["results"]
        return results


def _bends(node: sp.Basic, x: sp.Symbol) -> bool:
    """Whether x picks the branch."""
    return any(test.has(x) for _, test in node.args) if isinstance(node, sp.Piecewise) else bool(node.has(x))
