"""The observed outputs and the stop condition that a user adds to a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from nsemgen.model.arguments import read_outputs
from nsemgen.model.canonical import canonical
from nsemgen.model.declarations import check_range, declared
from nsemgen.model.inputs import refuse_delays, with_inputs
from nsemgen.model.system import System
from nsemgen.model.tracking import Tracker, simplified_stop
from nsemgen.symbolic.algebra import in_order
from nsemgen.symbolic.expressions import as_condition
from nsemgen.symbolic.removable import filled
from nsemgen.symbolic.table import HeldReading, Reading


class Outputs:
    """`observe` and `stop`, as given and in the system's symbols. A symbol that the model lacks is a new parameter.

    `system` is the model's, with a state for each functional of the path that is `tracked`.
    """

    def __init__(self, system: System, own_outputs: Mapping[str, sp.Expr], observe: Any, stop: Any) -> None:
        self.model = system
        self.given_observe = {**own_outputs, **read_outputs(observe, system.states, "observe")}
        self.given_stop = None if stop is None else as_condition(stop, "stop", on_paths=True)

        given = [*self.given_observe.values(), *([] if self.given_stop is None else [self.given_stop])]
        symbols = ({} if system.time in system.originals else {"t": system.time}) | system.symbols
        added = {
            name: sp.Symbol(name, real=True)
            for name in sorted({s.name for e in given for s in e.free_symbols} - symbols.keys())
        }
        self.parameters = {p.name: p for p in system.parameters} | added
        own = [symbol for expr in given for symbol in in_order(expr.free_symbols)]
        for x, bounds in zip(system.states, system.bounds, strict=True):  # the model's own were checked with it
            for other in {symbol for symbol in own if symbol.name == x.name} - {system.originals[x]}:
                check_range(other, *bounds, "Use the model's own symbol.")
        # The user's symbols for the parameters and the time, where they carry declarations.
        self.declared = [s for s in dict.fromkeys([*system.originals.values(), *own]) if declared(s)]

        def exact(expr: sp.Basic, place: str) -> sp.Basic:
            expr = canonical(expr, symbols | added, place, system.states, system.time)
            return filled(with_inputs(expr, system.states, system.time, place, inputs))

        inputs = dict(system.inputs)
        refuse_delays(given[len(self.given_observe) :], "stop")
        self.observe = {name: exact(expr, f"The output {name!r}") for name, expr in self.given_observe.items()}
        self.stop = None if self.given_stop is None else exact(self.given_stop, "stop")
        held = [*self.observe.values(), *([] if self.stop is None else [self.stop])]
        self.stop = None if self.stop is None else simplified_stop(self.stop, system)
        tracker = Tracker(system if inputs == system.inputs else replace(system, inputs=inputs), self.stop)
        self.observe = {name: tracker.without_functionals(expr) for name, expr in self.observe.items()}
        self.stop = None if self.stop is None else tracker.without_functionals(self.stop)
        self.system, self.tracked = tracker.system, tracker.tracked
        readings = sorted({*system.readings, *(r for expr in held for r in expr.atoms(Reading))}, key=str)
        self.readings = [reading for reading in readings if not isinstance(reading, HeldReading)]
        self.held_readings = [reading for reading in readings if isinstance(reading, HeldReading)]
