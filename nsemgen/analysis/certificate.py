"""The `Certificate`: the conclusions of the analysis, with their reports."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.analysis import json_report, latex_report, report
from nsemgen.analysis.conclusions import Conclusions
from nsemgen.analysis.scope import Scope
from nsemgen.checks import as_number, by_name
from nsemgen.console import for_console
from nsemgen.model import declarations
from nsemgen.model.sde import SDE, default_values, system_of


class Certificate(Conclusions):
    """Whether a model keeps to its box, and the constants that its solvers need. `print` gives the report.

    `sde` is the model, `params` the values that were used, and `assume` the facts. Each other member is worked out
    when it is first read. In formulas the step is the symbol `h`, or `Delta_t` if the model has an `h` of its own.

    That of a model with indices may speak of one general node. `needs` then lists what the verdict needs of each
    matrix, and `place` names the node at which a condition fails.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        scope = {} if self._scope is None else vars(self._scope)
        return partial(analyze, assume=self._assumed, **scope), (self.sde, self.params)

    def to_json(self) -> str:
        """The report as JSON, with a `version`. Infinite numbers are the strings "inf" and "-inf"."""
        return json_report.as_json(self)

    def __str__(self) -> str:
        return for_console(report.as_text(self))

    __repr__ = __str__

    def latex(self) -> str:
        """The conditions and the bounds, for math mode. It needs only amsmath."""
        return latex_report.for_paper(self)

    def _latex(self, printer: Any) -> str:
        return self.latex()

    def _repr_latex_(self) -> str:
        return latex_report.for_notebook(self)


def analyze(
    sde: SDE, params: Mapping[Any, Any] | None = None, *, x0: Any = None, within: Any = None, assume: Any = None
) -> Certificate:
    """The certificate of a model's scalar states. The public `analyze` documents the arguments."""
    system = system_of(sde)
    names, known = sde._translator, [p.name for p in system.parameters]
    if sde.indices:
        params = {name: v for name, v in names.values(params or {}).items() if name in known or "[" not in name}
        x0, within = names.starts(x0), within and {n: within[key] for key in within for n in names.names([key])}
    given = by_name(params, known, "params", "parameter")
    overrides = {system.symbols[name]: np.float64(as_number(v, f"The parameter {name!r}")) for name, v in given.items()}
    values = default_values(sde) | overrides
    certificate = Certificate(sde, values, Scope.read(system, x0, within), assume)
    if certificate.verdict != "not_invariant":  # else the user knows that something is wrong
        for i, (x, (low, high)) in enumerate(sde.domain.items()):
            declarations.check_range(
                x,
                low,
                high,
                "Give it a domain, or drop the declaration.",
                i in system.whole and system.grain.get(i, sp.S.One).is_Integer,
            )
        for p, value in values.items():
            declarations.check_value(system.originals[p], value)
    return certificate
