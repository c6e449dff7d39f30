"""Part 3: the shape of the noise. Each noise increment has mean zero, the skew of Milstein's term, and fits the box."""

from __future__ import annotations

from dataclasses import dataclass, field

import sympy as sp

from nsemgen.ir.guards import finite_or_zero, guarded
from nsemgen.ir.slow_path import slow_path
from nsemgen.ir.step import Step
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.model.system import Face, vanishes_on
from nsemgen.schemes.matched.mean import Mean
from nsemgen.schemes.matched.sizes import Sizes
from nsemgen.schemes.matched.structure import Flow, Structure, ratio_of
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import expanded, is_zero

ProportionalFactor = slow_path(
    "ProportionalFactor", Kernel("nsemgen.kernels.slow_paths.one_face", "proportional_factor"), 2
)
RootFactor = slow_path("RootFactor", Kernel("nsemgen.kernels.slow_paths.one_face", "root_factor"), 3)
FitSkewed = slow_path("FitSkewed", Kernel("nsemgen.kernels.slow_paths.skewed_fit", "fit_skewed"), 5)

_MOST_SKEW = 0.707  # at 1/√2 the noise is all square
_CLOSE = 4  # a face nearer than this many standard deviations shapes the noise
_CANCELLED = 1e-13
_TOUCH = 2.0**-12  # of h: so short a step lands on a face in spite of an inflow, so that a search finds the touch
_SHORT = 1 - 1e-3  # of its room, what a follower may use


@dataclass
class Party:
    """Groups whose noise in one channel is the same but for a constant. They move by one ξ, each by its own c."""

    lead: Flow
    flows: list[Flow]
    followers: list[Flow] = field(default_factory=list)
    c: dict[int, sp.Expr] = field(default_factory=dict)
    sizes: dict[Flow, tuple[sp.Expr, sp.Expr]] = field(default_factory=dict)


class NoiseIncrements:
    """Adds the noise to the mean. Nothing that shapes a noise increment depends on that channel's own normal."""

    def __init__(self, step: Step, structure: Structure, mean: Mean, sizes: Sizes) -> None:
        self.step, self.structure, self.mean, self.sizes, self.system = step, structure, mean, sizes, step.system
        self.y = dict(mean.y)
        self._from_afar: dict[int, sp.Expr] = {}

    def apply(self) -> list[sp.Expr]:
        """The next value of each state."""
        for group in self.step.each(self.structure.groups):
            self._carry(group)
        for j in self.step.each(self.structure.channel_order):
            parties, noisy = self._parties(j), self._noisy(j)
            for party in parties:
                party.sizes = {flow: self.sizes.size(j, flow, noisy) for flow in (*party.flows, *party.followers)}
            for party in parties:
                self._add_noise(j, party)
        return [self.y[i] for i in range(len(self.y))]

    def _carry(self, group: list[int]) -> None:
        """Add what the drift carries to a group from channels that do not move it, cut alike on both sides."""
        step, own = self.step, {j for i in group for j in self.system.noise[i]}
        moves = {i: sp.Add(*(c * step.z[j] for j, c in self.sizes.carried[i].items() if j not in own)) for i in group}
        moves = {i: step.let(f"afar_{step.x[i]}", move) for i, move in moves.items() if move != 0}
        rooms = {i: [side * (self.y[i] - bound) / 2 for bound, side in step.bounds(i)] for i in moves}
        share = sp.S.One
        for i in (i for i in moves if rooms[i]):
            room = step.let(f"room_{step.x[i]}", op.fold(op.FastMinimum, rooms[i]))
            if len(group) == 1:
                moves[i] = op.FastMinimum(op.FastMaximum(moves[i], -room), room)
            else:
                share = step.let("share", op.FastMinimum(op.Divide(room, op.Magnitude(moves[i])), share))
        for i, move in moves.items():
            self._from_afar[i] = step.let(f"afar_{step.x[i]}", move * share, "noise that comes through the drift")
            self.y[i] = step.let(f"y_{step.x[i]}_moved", step.inside(i, self.y[i] + self._from_afar[i]))

    def _noisy(self, j: int) -> dict[int, sp.Expr]:
        """y and the noise increments so far, without what was carried: that may hold this channel's normal."""
        step, column, noisy = self.step, self.structure.columns[j], {}
        held = self.structure.held(*column.values())
        for k in {*held, *self.structure.held(*(column[l] for l in held if l in column))}:
            turn = self.structure.turn
            if not any(turn[l] < turn[j] for i in self.structure.group_of[k] for l in self.system.noise[i]):
                noisy[k] = self.mean.y[k]
            elif k in self._from_afar:
                noisy[k] = step.let(f"noisy_{step.x[k]}", step.inside(k, self.y[k] - self._from_afar[k]))
            else:
                noisy[k] = self.y[k]
        return noisy

    def _parties(self, j: int) -> list[Party]:
        structure = self.structure
        parties: list[Party] = []

        def rank(flows: list[Flow]) -> tuple[bool, bool]:
            states = list(flows[0].weights)
            return not structure.has_non_lipschitz_noise(states), not any(self.system.faces_at(i) for i in states)

        for flows in sorted(structure.movers[j], key=rank):
            first = flows[0]
            for party in parties if len(flows) == 1 and structure.held(first.amount) else ():
                if ratio_of(first.amount, party.lead.amount, self.system.states) is not None:
                    party.flows.append(first)
                    break
            else:
                parties.append(Party(first, list(flows)))
        for party in [party for party in parties if len(party.flows) == 1]:
            leader = next((p for p in parties if p is not party and self._may_follow(j, party.lead, p)), None)
            if leader is not None:
                leader.followers.append(party.lead)
                parties.remove(party)
        return parties

    def _members(self, j: int, party: Party) -> list[int]:
        groups = {self.structure.group_of[flow.first][0] for flow in party.flows}
        states = (i for leader in sorted(groups) for i in self.structure.group_of[leader])
        return [i for i in states if j in self.system.noise[i] or j in self.sizes.carried[i]]

    def _power_law(self, j: int, party: Party) -> tuple[Face, bool] | None:
        """The party's only face, if its noise goes as the distance to it or as the root; and whether as the root."""
        faces = [face for i in self._members(j, party) for face in self.system.faces_at(i)]
        column = self.structure.columns[j]
        if len(faces) != 1 or faces[0].index not in column:
            return None
        (face,), g = faces, column[faces[0].index]
        slope = self.structure.along(g**2, column) * (face.state - face.bound)
        if is_zero(slope - 2 * g**3):
            return face, False
        return (face, True) if is_zero(slope - g**3) and self.structure.may_land(face) else None

    def _may_follow(self, j: int, flow: Flow, party: Party) -> bool:
        """A state follows square-root noise on whose face its own vanishes, as a price does its variance."""
        i, law = flow.first, self._power_law(j, party)
        if law is None or not law[1] or len(self.structure.group_of[i]) > 1 or len(self.system.faces_at(i)) > 1:
            return False
        return not self.structure.has_non_lipschitz_noise([i]) and vanishes_on([flow.amount], law[0])

    def _size(self, party: Party, flow: Flow) -> sp.Expr:
        size, i = party.sizes[flow][0], flow.first
        return size * (self.y[i] - self.step.bounds(i)[0][0]) if self.structure.is_geometric(i) else size

    def _carried_shares(self, j: int, party: Party) -> dict[int, sp.Expr]:
        """For each group, how much of what the drift carries is kept.

        A state that this channel reaches only through the drift must not, by lying near a face, cramp the rest.
        """
        step, shares = self.step, dict[int, sp.Expr]()
        for i in (i for i in self._members(j, party) if j not in self.system.noise[i]):
            leader, reach = self.structure.group_of[i][0], 2 * _CLOSE * op.Magnitude(self.sizes.carried[i][j])
            for bound, side in step.bounds(i):
                share = op.FastMinimum(op.Divide(side * (self.y[i] - bound), reach), shares.get(leader, 1))
                shares[leader] = step.let("share", share)
        return shares

    def _add_noise(self, j: int, party: Party) -> None:
        step, law, factor = self.step, self._power_law(j, party), None
        shares = self._carried_shares(j, party)
        for i in self._members(j, party):
            own = sp.Add(*(flow.weights[i] * self._size(party, flow) for flow in party.flows if i in flow.weights))
            carried = self.sizes.carried[i].get(j, 0) * shares.get(self.structure.group_of[i][0], 1)
            party.c[i] = step.let(f"c_{step.x[i]}{step.suffix(j)}", own + carried)
        for k, total in enumerate(self.system.totals, len(step.x) - len(self.system.totals)):
            if k in party.c:  # on the face, what rounding leaves of it would stop all the noise along that face
                size = sp.Add(
                    *(op.Magnitude(weight * party.c[i]) for i, weight in total.weights.items() if i in party.c)
                )
                party.c[k] = step.let(
                    "c_total", op.Where(op.Less(op.Magnitude(party.c[k]), _CANCELLED * size), 0, party.c[k])
                )
        if law is None:
            xi = self._skewed(j, party)
        else:
            factor, xi = self._factor(j, party, *law)
        lead_size = step.let("lead_size", self._size(party, party.lead))
        moved = {flow.first: self._follow(j, party, flow, lead_size, xi) for flow in party.followers}
        moved |= {i: self.y[i] + c * xi for i, c in party.c.items()}
        if law is not None:
            bound = step.bounds(law[0].index)[0][0]
            moved[law[0].index] = bound + (self.y[law[0].index] - bound) * factor
        for i, value in moved.items():
            self.y[i] = step.let(f"y_{step.x[i]}_noisy{step.suffix(j)}", step.inside(i, value), "3. noise")

    def _factor(self, j: int, party: Party, face: Face, is_root: bool) -> tuple[sp.Expr, sp.Expr]:
        """The factor on the distance from the party's face, and ξ."""
        step, i, suffix = self.step, face.index, self.step.suffix(j)
        flow, bound = next(flow for flow in party.flows if i in flow.weights), step.bounds(i)[0][0]
        if self.structure.is_geometric(i) and j not in self.sizes.carried[i]:
            spread = party.sizes[flow][0]
        else:
            distance = self.y[i] - bound
            spread = step.let(f"spread{suffix}", op.Where(op.Equal(distance, 0), 0, op.Divide(party.c[i], distance)))
        step.count("fitted_steps", op.Less(1 / _CLOSE, op.Magnitude(spread)))
        z = step.z[j]
        factor = RootFactor(spread, self._inflow(face, bound), z) if is_root else ProportionalFactor(spread, z)
        factor = step.let(f"factor{suffix}", factor)
        # Under this spread the factor's own rounding would show in ξ, and ξ is z to as many digits.
        xi = op.Where(op.Less(op.Magnitude(spread), 1e-8), z, op.Divide(factor - 1, spread))
        return factor, step.let(f"xi{suffix}", xi)

    def _inflow(self, face: Face, bound: sp.Expr) -> sp.Expr:
        """The share of the distance to a face that the drift has brought from there; or −1 if no path may land."""
        if not self.structure.may_land(face):
            return sp.S.NegativeOne
        step, i = self.step, face.index
        if (drift := face.side * self.system.inflow_at(face)) == 0:
            return sp.S.Zero
        brought = step.let("brought", guarded(drift, self.mean.halfway) * self.mean.weight[i])
        share = op.Divide(brought, self.y[i] - bound)
        most = op.Where(op.Less(step.dt, _TOUCH * step.h), 0, 1)
        return step.let(f"inflow_{face.state}", op.FastMinimum(op.FastMaximum(share, 0), most))

    def _skewed(self, j: int, party: Party) -> sp.Expr:
        step, structure, suffix, z = self.step, self.structure, self.step.suffix(j), self.step.z[j]
        (_, time), lead = party.sizes[party.lead], party.lead
        others = {k: g for k, g in structure.columns[j].items() if k not in lead.weights}
        bend = structure.along(lead.amount**2, lead.weights) / 4 + structure.along(lead.amount, others) / 2
        skew = sp.S.Zero
        if bend != 0:
            skew = finite_or_zero(
                step.let("skew", op.Divide(time * guarded(bend, self.mean.halfway), self._size(party, lead)))
            )
            skew = step.let(f"skew{suffix}", op.FastMaximum(-_MOST_SKEW, op.FastMinimum(_MOST_SKEW, skew)))

        down, up, nearest, inflow = sp.oo, sp.oo, sp.oo, sp.S.NegativeOne
        faces = [
            (face, bound)
            for i in party.c
            for face, (bound, _) in zip(self.system.faces_at(i), step.bounds(i), strict=True)
        ]
        inflows = {face: self._inflow(face, bound) for face, bound in faces}
        is_mixed = len(set(inflows.values())) > 1
        for face, bound in faces:
            c = face.side * party.c[face.index]
            room = step.let(f"room_{face.state}", op.Divide(face.side * (self.y[face.index] - bound), op.Magnitude(c)))
            down = (
                op.Where(op.Less(0, c), op.FastMinimum(room, down), down)
                if down != sp.oo
                else op.Where(op.Less(0, c), room, down)
            )
            up = (
                op.Where(op.Less(c, 0), op.FastMinimum(room, up), up)
                if up != sp.oo
                else op.Where(op.Less(c, 0), room, up)
            )
            down, up = step.let(f"down{suffix}", down), step.let(f"up{suffix}", up)
            inflow = (
                step.let("inflow", op.Where(op.Less(room, nearest), inflows[face], inflow))
                if is_mixed
                else inflows[face]
            )
            nearest = step.let("nearest", op.FastMinimum(room, nearest))
        if not faces:
            return z if skew == 0 else step.let(f"xi{suffix}", op.Sqrt(1 - 2 * skew**2) * z + skew * (z**2 - 1))
        step.count("fitted_steps", op.Less(op.FastMinimum(down, up), _CLOSE))
        return step.let(
            f"xi{suffix}", FitSkewed(down, up, skew, inflow, z), "the normal, skewed and fitted to the room"
        )

    def _follow(self, j: int, party: Party, flow: Flow, lead_size: sp.Expr, xi: sp.Expr) -> sp.Expr:
        """y + c ξ + b (ξ² − 1): the follower's noise is R times the lead's, and R changes as the lead moves."""
        step, structure, i, lead = self.step, self.structure, flow.first, party.lead.amount
        name, at = f"{step.x[i]}{step.suffix(j)}", self.mean.halfway | {step.x[i]: self.y[i]}
        direction = {k: g / lead for k, g in structure.columns[j].items()}
        turning = expanded(structure.along(flow.amount / lead, direction))
        size = step.let(f"size_{name}", self._size(party, flow))
        b = step.let(f"b_{name}", lead_size**2 * guarded(turning, at) / 2)
        shared = guarded(expanded(turning * structure.along(lead**2, direction)), at)
        c = size - finite_or_zero(step.let("square_part", op.Divide(b**2, size))) - 0.75 * step.dt * lead_size * shared
        c = step.let(f"c_{name}", c + self.sizes.carried[i].get(j, 0))
        for bound, side in step.bounds(i):  # with b in this range, the parabola stays short of the face
            room = step.let(f"room_{name}", _SHORT * side * (self.y[i] - bound))
            used = step.let(f"used_{name}", op.FastMaximum(-1, op.FastMinimum(finite_or_zero(op.Divide(c, room)), 1)))
            slack = step.let(f"slack_{name}", op.Sqrt(1 - used**2))
            c = step.let(f"c_{name}", used * room)
            b = side * op.FastMinimum(op.FastMaximum(side * b, room * (1 - slack) / 2), room * (1 + slack) / 2)
        return self.y[i] + c * xi + step.let(f"b_{name}", b) * (xi**2 - 1)
