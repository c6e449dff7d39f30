"""The balanced implicit method of Milstein, Platen and Schurz, which the paper compares against."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.ir.step import Step
from nsemgen.model.system import System
from nsemgen.schemes.base import RunParameters, Scheme
from nsemgen.symbolic import operations as op


class BalancedImplicit(Scheme):
    """The whole Euler-Maruyama increment, shrunk by one factor for all states."""

    name = "bim"
    formula = "x + (f h + g dW)/(1 + c0 h + c1 sum|dW|)"
    typeset = r"$x + \frac{$f\,$h + $noise}{1 + c_0 $h + c_1 \sum_j \left|\Delta W_{j,$n}\right|}"
    guarantee = "with c0 >= D and c1 >= S, paths never leave the box; the mean is biased"
    weak_order = strong_order = 0.5
    options = ("c0", "c1")

    def __init__(self, system: System, given: Mapping[str, Any], checked: bool) -> None:
        super().__init__(system, given, checked)
        self.c0, self.c1 = self.option("c0"), self.option("c1")

    def advance(self, step: Step) -> list[sp.Expr]:
        """x + (f h + g ΔW)/(1 + c⁰h + c¹ Σ|ΔW|)."""
        sizes = sp.Add(*(op.Magnitude(step.increment(j)) for j in range(self.system.channels)))
        balance = step.let("balance", 1 / (1 + step.setting("c0") * step.dt + step.setting("c1") * sizes))
        return [x + (step.drift(i) * step.dt + step.noise(i)) * balance for i, x in enumerate(step.x)]

    def settings(self, values: RunParameters) -> dict[str, Any]:
        """c⁰ = |D| and c¹ = S, unless the user chose them."""
        for name, chosen in (("c0", self.c0), ("c1", self.c1)):
            if chosen is not None and np.min(values.of(chosen)) < 0:
                raise ModelError(f"{name} must not be negative.")
        return {
            "c0": abs(self.at_least("c0", self.c0, "D", values)),
            "c1": self.at_least("c1", self.c1, "S", values),
        }
