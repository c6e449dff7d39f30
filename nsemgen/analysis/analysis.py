"""What is known about a system whatever the values of its parameters."""

from __future__ import annotations

from functools import cached_property

import sympy as sp

from nsemgen.analysis.bounds.constants import Constant, Name
from nsemgen.analysis.faces.conservation import Law, conservation_laws
from nsemgen.analysis.faces.invariance import Invariance
from nsemgen.analysis.faces.quadratic import quadratic_invariants
from nsemgen.model.system import System
from nsemgen.symbolic.algebra import connected


class Analysis:
    """Each part is worked out when it is first read, and lives as long as the model does."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._constants: dict[Name, Constant] = {}

    @classmethod
    def of(cls, system: System) -> Analysis:
        """The one analysis of a system."""
        return system.derived(cls)

    @cached_property
    def invariance(self) -> Invariance:
        """The conditions on the faces."""
        return Invariance(self.system)

    @cached_property
    def laws(self) -> list[Law]:
        """The linear conservation laws."""
        return conservation_laws(self.system)

    @cached_property
    def nonlinear_laws(self) -> list[sp.Expr]:
        """The conserved quantities that the model names, and the quadratic ones that it has besides."""
        return [*self.system.conserved, *quadratic_invariants(self.system)]

    @cached_property
    def groups(self) -> list[list[int]]:
        """The states, with those that a law or a total ties put together."""
        states, totals = range(len(self.system.states)), self.system.totals
        ties = [*map(set, self.laws), *({k, *c.weights} for k, c in enumerate(totals, len(states) - len(totals)))]
        return connected(states, lambda i: [k for k, tie in enumerate(ties) if i in tie])

    def constant(self, name: Name) -> Constant:
        """D or S."""
        if name not in self._constants:
            self._constants[name] = Constant(self.system, name)
        return self._constants[name]
