"""The solver of a family of like nodes, on either route."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

from nsemgen.analysis.bounds.denominators import step_symbol
from nsemgen.analysis.families import NodeCertificate, node_by_node, over_all_nodes
from nsemgen.console import for_console
from nsemgen.errors import NotInvariantError
from nsemgen.model.indexed.sde import IndexedSDE
from nsemgen.model.indexed.separation import ObstacleError
from nsemgen.model.indexed.weights import Couplings
from nsemgen.nodes import programs
from nsemgen.nodes.runner import Runner, judge
from nsemgen.solver.latex_scheme import scheme_in_latex
from nsemgen.solver.planning import Planner
from nsemgen.solver.request import Request
from nsemgen.solver.running import DiagnosedRun
from nsemgen.solver.solver import PerState, Solver
from nsemgen.solver.sweep import run_sweep
from nsemgen.symbolic.display import printable, text
from nsemgen.symbolic.indexing import entry_of
from nsemgen.symbolic.typesetting import aligned, words


class FamilySolver(Solver):
    """With no `runner`, the model is written out. So is a small one, for anything that a runner cannot do."""

    sde: IndexedSDE

    def __init__(
        self,
        own: NodeCertificate,
        scheme: str,
        runner: Runner | None,
        write_out: Callable[[], Solver],
        recipe: Callable[[], Solver],
    ) -> None:
        self.sde, self.scheme, self.certificate = own.family, scheme, node_by_node(own)
        self._own, self._runner, self._write_out, self._recipe = own, runner, write_out, recipe

    @cached_property
    def _written(self) -> Solver:
        return self._write_out()

    def _needs_scalars(self, feature: str) -> Solver:
        self.sde._refuse_if_large(ObstacleError(f"{feature} needs scalar states"))
        return self._written

    @property
    def _planner(self) -> Planner:  # type: ignore[override]
        return self._needs_scalars("a single step or an exported module")._planner

    @property
    def _guard(self) -> Any:  # type: ignore[override]
        return self._planner.guard

    def _write_step(self) -> str:  # type: ignore[override]
        return self._needs_scalars("solver.step").step_source

    @property
    def source(self) -> str:
        """The generated Python: for one node, unless the model is written out."""
        if self._runner is None:
            return self._written.source
        return "\n\n".join(each.generated.source for each in self._runner.programs.each)

    @property
    def backend(self) -> str:
        """What compiles that."""
        return self._written.backend if self._runner is None else self._runner.programs.each[-1].generated.backend

    @cached_property
    def denominator(self) -> PerState:
        """The φ of each state; or of each family, if the model is not written out."""
        if self._runner is None:
            return self._written.denominator
        own, h = self._runner.programs, step_symbol(self._runner.programs.system)
        formulas = [h] * len(own.node.state) if own.splits else own.scheme.denominators(self._own, h)
        found = PerState(map(own.system.for_user, formulas))
        found.names = list(self.sde._template.states)
        return found

    @cached_property
    def _orders(self) -> tuple[float, float]:
        if self._runner is None:
            return self._written._orders
        own = self._runner.programs
        weak, strong = own.each[-1].scheme.orders()
        if not own.splits:
            return weak, strong
        is_plain = not (own.late or own.each[-1].inputs)
        return (2.0, 2.0) if len(own.each) == 1 else (weak if is_plain else 1.0, min(strong, 1.0 if is_plain else 0.5))

    def __str__(self) -> str:
        if self._runner is None:
            return str(self._written)
        own = self._runner.programs
        lines = [f'Solver "{self.scheme}" for', *(f"  {line}" for line in str(self.sde).splitlines())]
        lines += [
            f"route: one node, compiled once for all {self._own._couplings.count:,}",
            f"step: {programs.FORMULA if own.splits else own.scheme.formula}",
            f"guarantee: {own.scheme.guarantee}",
            f"weak order {self.weak_order:g} and strong order {self.strong_order:g} on this model, away from the faces",
            f"verdict: {self.certificate.verdict}",
            *(printable(f"phi for {x}: {text(phi)}") for x, phi in zip(own.node.state, self.denominator, strict=True)),
            *filter(None, ["" if own.splits else printable(own.scheme.about_denominators(self._own))]),
        ]
        return for_console("\n".join([*lines, f"backend: {self.backend}"]))

    __repr__ = __str__

    def latex(self) -> str:
        """The scheme, for one node unless the model is written out."""
        if self._runner is None:
            return self._written.latex()
        if (own := self._runner.programs).splits:
            return aligned([f"& {self.sde.latex()}", f"& {words(programs.FORMULA)}"])
        return scheme_in_latex(own.scheme, own.system, self.denominator, [])

    @contextlib.contextmanager
    def _naming_the_place(self, params: Any) -> Iterator[None]:
        """The model written out would speak of scalars, where the node can name an entry of a matrix."""
        try:
            yield
        except NotInvariantError:
            names = self.sde._translator
            values = dict(names.own) | names.arrays(params, [entry_of(str(key)).family for key in params or ()])
            judge(over_all_nodes(self.sde, values, Couplings(self.sde._node, values)), True, warns=False)
            raise

    def _outcome(self, request: Request) -> DiagnosedRun:
        if self._runner is not None and request.dW is None:
            return self._runner.run(self._runner.plan(request))
        with self._naming_the_place(request.params):
            return self._needs_scalars("a dW of your own")._outcome(request)

    def _sweep(self, values: Mapping[Any, Any], request: Request) -> Any:
        if (runner := self._runner) is None:
            return self._written._sweep(values, request)
        scalars = [name for name in runner.parameters if not self.sde._template.families.get(name)]
        return run_sweep(scalars, dict(request.params or {}), runner.plan, runner.run, values, request)
