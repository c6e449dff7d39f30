"""Choose a walker's steps: halve a rough one, and cut one at a switch in time.

Each choice looks only at the path before the step, never at the step's own noise, so it adds no bias.
"""

import math

import numpy as np

from nsemgen.kernels.abi.job import Job
from nsemgen.kernels.abi.layout import STIFF
from nsemgen.kernels.abi.primitives import Row, floats_at, inlined, offset, to_bits
from nsemgen.kernels.substeps.walkers import LARGEST_SIZE, ROUGH_MOVE, STEPPING, Walker, by_state

# The work in one step of the grid is bounded. A path may use the whole depth of the bridge for a transient, but
# not for long; and one that is far too rough even there is not worth the cost of going on so finely.
_TRANSIENT_STEPS, _STIFF_TRANSIENT_STEPS, _LASTING_DEPTH = 4096, 2**15, 16
_HOPELESS_ROUGHNESS, _HOPELESS_STEPS, _HOPELESS_DEPTH = 64.0, 1024, 6
_MOST_CUTS = 2**18
_SMOOTH = 0.25  # roughness goes as the square of the step, so under this a step twice as long should do
SHALLOW, VERY_SMOOTH = 3, 0.06  # down to this depth, parts cost so little that only these are doubled
FEWEST_TOGETHER = 4
_LEAST_LEAP = 5  # doublings
_MATTERS = 0.05  # a share of a state's size; a rough step that moves it by more has spoilt the path


@inlined
def aim(walker: Walker) -> None:
    """Aim at the end of the cell that the walker is in, or at a switch before that."""
    cells = 1 << walker.depth
    walker.mode, walker.target = STEPPING, min((math.floor(walker.start * cells) + 1.0) / cells, walker.cut)


@inlined
def halvings_for(roughness: float) -> int:
    """How many a rough step seems to need, up to SHALLOW."""
    return 1 + (roughness > 4.0) + (roughness > 16.0)


@inlined
def _is_hasty(job: Job, trial: Row) -> bool:
    """Whether to halve more than once at a time. A shorter ladder may do where no explicit step would."""
    return bool(
        job.code.split_together and not (job.size.stiffness and trial[job.first.stiffness * job.stride] > STIFF)
    )


@inlined
def is_refused(job: Job, walker: Walker, trial: Row) -> bool:
    """Whether the trial must be made again. If so, the walker has a new target."""
    if job.size.switch and trial[job.first.switch * job.stride] < math.inf and walker.steps < _MOST_CUTS:
        time = trial[job.first.switch * job.stride]
        place = (time - job.step.time) / job.step.length
        if place <= walker.start:  # only rounding put the walker's clock before it
            walker.time = time
            return True
        if place < walker.target:
            walker.cut, walker.cut_time, walker.target = place, time, place
            return True
    target, roughness = walker.target, trial[job.first.roughness * job.stride]
    while roughness > 1.0 and walker.depth < walker.most_depth:
        walker.depth += halvings_for(roughness) if walker.depth == 0 and _is_hasty(job, trial) else 1
        aim(walker)
        if walker.target < target:
            return True
    return False


@inlined
def _leap(stiffness: float, walker: Walker) -> int:
    """By how many doublings to try a ladder's length, or 0. An explicit step never doubles to that by itself."""
    doublings = max(_LEAST_LEAP, 1026 - np.int64(to_bits(stiffness) >> np.uint64(52)))  # to twice STIFF or more
    cells = walker.target * (1 << max(walker.depth - doublings, 0))
    return int(doublings * ((stiffness <= STIFF) & (doublings <= walker.depth) & (cells == math.floor(cells))))


@inlined
def note_taken(job: Job, walker: Walker, trial: Row) -> None:
    """Count a step that was taken, and choose the depth of the next."""
    roughness, stride = trial[job.first.roughness * job.stride], job.stride
    job.tally.extra_steps += walker.steps > 0
    walker.steps += 1
    if roughness > 1.0:
        culprit = int(trial[job.first.culprit * stride])
        floats_at(job.tally.unresolved)[culprit] += walker.target - walker.start
        moves, before = by_state(job, walker, ROUGH_MOVE), offset(floats_at(job.memory.before), walker.lane)
        for k in range(job.size.states):
            place = (job.first.states + k) * stride
            moves[k] = max(moves[k] if walker.doubted else 0.0, abs(trial[place] - before[place]))
        walker.doubted, walker.hopeless = 1, walker.hopeless + (roughness > _HOPELESS_ROUGHNESS)
    if (
        walker.steps == (_STIFF_TRANSIENT_STEPS if job.size.stiffness else _TRANSIENT_STEPS)
        or walker.hopeless == _HOPELESS_STEPS
    ):
        limit = _HOPELESS_DEPTH if walker.hopeless >= _HOPELESS_STEPS else _LASTING_DEPTH
        walker.most_depth = min(walker.most_depth, limit)
    parents = walker.target * (1 << walker.depth) * 0.5
    smooth = VERY_SMOOTH if walker.depth <= SHALLOW and job.code.split_together else _SMOOTH
    if walker.depth > walker.most_depth or (roughness < smooth and walker.depth and parents == math.floor(parents)):
        walker.depth = min(walker.depth - 1, walker.most_depth)
    elif job.size.stiffness:
        walker.depth -= _leap(trial[job.first.stiffness * stride], walker)

    sizes, moves, spoilt = by_state(job, walker, LARGEST_SIZE), by_state(job, walker, ROUGH_MOVE), False
    for k in range(job.size.states * walker.doubted):
        sizes[k] = max(sizes[k], abs(trial[(job.first.states + k) * stride]))
        spoilt |= moves[k] > _MATTERS * sizes[k]
    job.tally.spoilt += spoilt and walker.target == 1.0
