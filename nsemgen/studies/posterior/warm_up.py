"""The warm-up, which finds the proposal, the particles and the thinning. Its draws are then thrown away."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsemgen.errors import ModelError
from nsemgen.kernels.abi.sections import MAIN
from nsemgen.studies.fitting.particles import Effort, Particles
from nsemgen.studies.posterior.chains import Chains, Position, Transition
from nsemgen.studies.posterior.diagnostics import effective_size
from nsemgen.studies.posterior.proposal import blend, fit_mixture

_FIRST_ROUND, _MOST_ROUNDS = 200, 6  # iterations of all the chains, for up to three parameters; each round doubles
_SETTLED = 20  # effective draws in a round for each parameter, and for two more, that give a good enough proposal
_DEFENSIVE = 0.1  # the share of proposals that still go to the modes, and wider, in case the chains have missed a part
_CORRELATED, _MOST_THINNING = 8, 32  # kept draws for each effective one, so that 8,000 give 1,000
# The variance of the log-likelihood. Doucet and others (2015) find 0.92² best for good proposals. It is less here,
# since a pass has a fixed cost, and since chains stick in the tails, where the noise is larger.
_VARIANCE = 0.5
_FEWEST, _MOST, _MOST_IN_ALL_ROWS = 128, 100_000, 2 * 10**7  # particles. Under the first, a pass is no quicker
_PATIENCE = 100  # times the steps or jumps of a pass at the posterior's own values
_PASSES, _CHECKED_POINTS = 32, 4
_TRIES_TO_START = 40
_JUDGED, _SLACK = 200, 1.3  # the draws from which a chain's efficiency can be told; and by how much it may fall short


class Tuned(NamedTuple):
    """One iteration in `thinning` is kept. `sample` has the points of the last round."""

    transition: Transition
    positions: list[Position]
    thinning: int
    sample: np.ndarray


def warm_up(
    transition: Transition, chains: Chains, count: int, particles: int | None, generator: np.random.Generator
) -> Tuned:
    """`transition` has the mixture of the modes. The chains pool what they learn."""
    modes, size = transition.mixture, transition.mixture.means.shape[1]
    _choose_effort(transition, modes.means[:1], particles, generator)
    wide = [modes.means[k % len(modes.means)] + modes.steps(_TRIES_TO_START, generator) for k in range(count)]
    positions = [_position(transition, [*points, *[modes.means[0]] * 8], generator) for points in wide]
    for turn in range(_MOST_ROUNDS):
        chains.run(transition, positions, _FIRST_ROUND * math.ceil(size / 3) * 2**turn // count)
        records = chains.records
        positions, points = [each.position for each in records], chains.points()
        sample, effective = points.reshape(-1, size), min(effective_size(points[:, :, k]) for k in range(size))
        if (fitted := fit_mixture(sample, modes, generator)) is None:
            transition = transition._replace(mixture=transition.mixture.scaled(1 / 4))
        else:
            rate = sum(each.accepted for each in records) / max(sum(each.proposed for each in records), 1)
            mixture = blend([(1 - _DEFENSIVE, fitted), (_DEFENSIVE / 2, modes), (_DEFENSIVE / 2, fitted.scaled(2))])
            transition = transition._replace(mixture=mixture, independent_share=min(0.3 + 3 * rate, 0.9))
        is_last = turn == _MOST_ROUNDS - 1 or (turn > 0 and fitted is not None and effective > _SETTLED * (size + 2))
        if (turn == 1 or is_last) and _choose_effort(transition, sample, particles, generator):
            positions = [_position(transition, [each.point] * _TRIES_TO_START, generator) for each in positions]
        if is_last:
            break
    thinning = min(math.ceil(len(sample) / max(effective, 1) / _CORRELATED), _MOST_THINNING // 2)
    return Tuned(transition, positions, thinning, sample)


def further_thinning(points: np.ndarray, thinning: int) -> int:
    """A warm-up can overrate the chains. This is the thinning that their kept points call for."""
    effective = min(effective_size(points[:, :, k]) for k in range(points.shape[2]))
    if points.shape[1] < _JUDGED or effective * _CORRELATED * _SLACK >= points[:, :, 0].size:
        return thinning
    return min(2 * thinning, _MOST_THINNING)


def _position(transition: Transition, points: Sequence[np.ndarray], generator: np.random.Generator) -> Position:
    """The first of these points that can give the data."""
    for point in points:
        seed = int(generator.integers(2**63))
        score = transition.score(transition.space.values(point[None])[0], seed)
        if score.value + transition.space.log_prior(point[None])[0] > -math.inf:
            return Position(point, score.value, seed, score.doubts)
    raise ModelError(f"The chains found nowhere to start: {score.fault or 'the model is not valid near the mode'}.")


def _choose_effort(
    transition: Transition, sample: np.ndarray, particles: int | None, generator: np.random.Generator
) -> bool:
    """Give a particle filter the steps and the particles that these points need. Return whether there is one."""
    method, space = transition.method, transition.space
    if not isinstance(method, Particles):
        return False
    most = max(min(_MOST, _MOST_IN_ALL_ROWS // len(method.series.times)), _FEWEST)
    ends = np.unique(np.concatenate([sample.argmin(axis=0), sample.argmax(axis=0)]))
    far = [space.named(row) for row in space.values(sample[generator.permutation(ends)[:_CHECKED_POINTS]])]
    effort = Effort(particles or (_FEWEST if len(sample) == 1 else method.effort.particles), may_be_noisy=True)
    checked = [method.checked(values, effort) for values in far if not method.fault(values)] or [effort]
    effort = max(checked, key=lambda each: (each.refinement.program == MAIN, each.refinement.parts))
    typical = [space.named(row) for row in space.values(sample[generator.choice(len(sample), _PASSES // 4)])]
    while True:
        seeds = generator.integers(2**63, size=_PASSES).tolist()
        logs = np.reshape([s.value for s in method.scores([*zip(typical * 4, seeds, strict=True)], effort)], (4, -1))
        variance = float(logs.var(axis=0, ddof=1).mean()) if np.isfinite(logs).all() else 4 * _VARIANCE
        wanted = particles or int(np.clip(effort.particles * min(variance / _VARIANCE, 8), _FEWEST, most))
        is_near, effort = wanted < 2 * effort.particles, replace(effort, particles=wanted)
        if is_near:
            break
    method.effort = replace(effort, patience=_PATIENCE * method.trials + 10**4)
    return True
