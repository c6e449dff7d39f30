"""What the runs of one model are held to."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import sympy as sp

from nsemgen.accuracy import policy
from nsemgen.accuracy.comparing import Standard
from nsemgen.ir.tolerances import DEFAULT_TOLERANCE
from nsemgen.kernels.abi.sections import CHEAP
from nsemgen.model.outputs import Outputs
from nsemgen.model.rules import SOFT
from nsemgen.schemes.base import Scheme
from nsemgen.symbolic.calculus import JUMPING, derivative, has_steady_slope
from nsemgen.symbolic.numeric import Values, evaluate


class Promise:
    """That of docs/accuracy.md, for one model under one scheme."""

    def __init__(self, scheme: Scheme, outputs: Outputs) -> None:
        self.scheme, self.outputs, self.system = scheme, outputs, outputs.system
        self.names = [*(x.name for x in outputs.model.states), *outputs.observe]
        self.tolerance: float = getattr(scheme, "tolerance", DEFAULT_TOLERANCE)
        self.is_random = bool(any(self.system.noise) or self.system.jumps or self.system.marks)
        self.is_langevin = SOFT in self.system.rules.values()
        self.splits = scheme.adapts and not scheme.leaps  # whether the main program has local tests

    @cached_property
    def is_normal(self) -> bool:
        """Whether the model is linear with additive noise, and nothing but its states is read."""
        system, states = self.system, set(self.system.states)
        if self.outputs.observe or self.outputs.stop is not None or system.faces or system.transitions:
            return False
        is_additive = all(g.free_symbols.isdisjoint(states) for sizes in system.noise_sizes for g in sizes)
        return is_additive and all(
            has_steady_slope(f, x, states) for f in system.drift for x in f.free_symbols & states
        )

    @cached_property
    def least_order(self) -> float:
        """The weak order that can be counted on.

        It is ½ where the noise jumps with the state, or a leap may
        pass over a barrier and come back.
        """
        system, outputs = self.system, self.outputs
        tests = [outputs.stop, *(event.trigger for event in system.events)]
        is_watched = any(test is not None and test.has(*system.states) for test in tests)
        if self.scheme.leaps and (is_watched or any(each.side for each in outputs.tracked)):
            return 0.5
        noise = (node for sizes in system.noise_sizes for g in sizes for node in g.atoms(*JUMPING))
        is_slow = self.scheme.weak_order < 1 or any(node.free_symbols & set(system.states) for node in noise)
        return 0.5 if is_slow else 1.0

    @cached_property
    def exact_states(self) -> list[int]:
        """Those to which the cheap programs give the true law at any step, though their paths differ."""
        return [] if self.outputs.stop is not None or self.scheme.system.source else self.outputs.model.linear_sources

    @cached_property
    def cheap_order(self) -> float:
        """That of the scheme's cheapest program, away from the faces."""
        return self.scheme.alternatives()[CHEAP].weak_order()

    def _standard(self, bandwidth: float, least_scale: float, least_chance: float) -> Standard:
        if self.is_langevin:  # the rule says only roughly what the law is next to its face
            least_chance = 1.0
        growth = growth_at(self.least_order)
        return Standard(
            self.tolerance,
            growth,
            bandwidth * self.tolerance,
            least_scale,
            least_chance,
            self.is_normal,
            self.is_langevin,
        )

    @cached_property
    def for_chosen_step(self) -> Standard:
        """With h left out."""
        return self._standard(*policy.FOR_CHOSEN_STEP)

    @cached_property
    def for_given_step(self) -> Standard:
        """A state that sets the noise of another, such as a variance, is judged mostly by what it does to that one."""
        standard, states = self._standard(*policy.FOR_GIVEN_STEP), self.system.states
        uses = [
            set().union(*(g.free_symbols for g in sizes)) - {x}
            for x, sizes in zip(states, self.system.noise_sizes, strict=True)
        ]
        drivers = tuple(
            i for i, x in enumerate(states[: len(self.outputs.model.states)]) if any(x in each for each in uses)
        )
        for face in self.system.faces:  # and one that feeds another is spared the small chances next to its face
            if any(
                f.has(face.state) for i, f in enumerate(self.system.drift) if i != face.index and self.system.noise[i]
            ):
                standard = standard._replace(least_chance=1.0)
        return (
            standard._replace(bandwidth=4 * standard.bandwidth, least_chance=1.0, drivers=drivers)
            if drivers
            else standard
        )

    def natural_scales(self, at: Values, span: float) -> dict[int, np.ndarray]:
        """For each state with square-root noise or leaps, at each time: the size below which its errors are absolute.

        `at` has each state as (times, paths).
        """
        model, found = self.outputs.model, dict[int, np.ndarray]()
        shape = at[model.states[0]].shape
        if self.is_langevin:
            return dict.fromkeys((face.index for face in model.faces), np.full(shape[0], self.molecule(at)))
        if self.scheme.leaps:  # a count that is mostly 0 is held as a small probability is
            sizes = {i: float(model.grain.get(i, 1)) for leap in self.scheme.system.leaps for i in leap.changes}
            return {i: np.full(shape[0], policy.LEAST_COUNT * size) for i, size in sizes.items()}
        for face, slope in model.variance_slopes.items():
            rate = np.abs(evaluate(derivative(model.drift[face.index], face.state), at))
            size = np.broadcast_to(evaluate(slope, at) / 4 / np.fmax(rate, policy.DEFAULT_STEPS / span), shape)
            found[face.index] = np.fmax(found.get(face.index, 0), np.where(size < np.inf, size, 0).mean(axis=1))
        return found

    def molecule(self, at: Values) -> float:
        """A reaction's variance over its flux. Fluxes that cancel can only raise that, so the least counts."""
        model, sizes = self.outputs.model, [1.0]
        for i in {face.index for face in model.faces if model.noise[face.index]}:
            variance = sum(np.nanmean(evaluate(g**2, at)) for g in model.noise_sizes[i])
            sizes.append(variance / sum(np.nanmean(np.abs(evaluate(f, at))) for f in sp.Add.make_args(model.drift[i])))
        return min(size for size in sizes if size > 0)


def growth_at(order: float) -> float:
    """A run's error over its difference from one with half the steps. For safety the order 1.5 stands for 2."""
    return float(1 / (1 - 0.5 ** min(order, 1.5)))
