"""Choose a substepper's steps: halve an inaccurate one, and cut one at a switch in time.

Each choice looks only at the path before the step, never at the step's own noise, so it adds no bias.
"""

import math

import numpy as np

from nsemgen.kernels.abi.job import Job
from nsemgen.kernels.abi.primitives import Row, floats_at, inlined, offset, to_bits
from nsemgen.kernels.abi.rows import STIFF
from nsemgen.kernels.substeps.substeppers import DOUBTFUL_MOVE, LARGEST_SIZE, STEPPING, Substepper, by_state

# The work in one step of the grid is bounded. A path may use the whole depth of the bridge for a transient, but
# not for long; and one that is far too inaccurate even there is not worth the cost of going on so finely.
_TRANSIENT_STEPS, _STIFF_TRANSIENT_STEPS, _LASTING_DEPTH = 4096, 2**15, 16
_HOPELESS_LOCAL_ERROR, _HOPELESS_STEPS, _HOPELESS_DEPTH = 64.0, 1024, 6
_MOST_CUTS = 2**18
_SMOOTH = 0.25  # local error goes as the square of the step, so under this a step twice as long should do
SHALLOW, VERY_SMOOTH = 3, 0.06  # down to this depth, parts cost so little that only these are doubled
FEWEST_TOGETHER = 4
_LEAST_LEAP = 5  # doublings
_MATTERS = 0.05  # a share of a state's size; an inaccurate step that moves it by more has spoilt the path


@inlined
def aim(substepper: Substepper) -> None:
    """Aim at the end of the cell that the substepper is in, or at a switch before that."""
    cells = 1 << substepper.depth
    substepper.mode, substepper.target = (
        STEPPING,
        min((math.floor(substepper.start * cells) + 1.0) / cells, substepper.cut),
    )


@inlined
def halvings_for(local_error: float) -> int:
    """How many an inaccurate step seems to need, up to SHALLOW."""
    return 1 + (local_error > 4.0) + (local_error > 16.0)


@inlined
def _is_hasty(job: Job, trial: Row) -> bool:
    """Whether to halve more than once at a time. A shorter graded step may do where no explicit step would."""
    return bool(
        job.code.split_together and not (job.size.stiffness and trial[job.first.stiffness * job.stride] > STIFF)
    )


@inlined
def is_refused(job: Job, substepper: Substepper, trial: Row) -> bool:
    """Whether the trial must be made again. If so, the substepper has a new target."""
    if job.size.switch and trial[job.first.switch * job.stride] < math.inf and substepper.steps < _MOST_CUTS:
        time = trial[job.first.switch * job.stride]
        place = (time - job.step.time) / job.step.length
        if place <= substepper.start:  # only rounding put the substepper's clock before it
            substepper.time = time
            return True
        if place < substepper.target:
            substepper.cut, substepper.cut_time, substepper.target = place, time, place
            return True
    target, local_error = substepper.target, trial[job.first.local_error * job.stride]
    while local_error > 1.0 and substepper.depth < substepper.most_depth:
        substepper.depth += halvings_for(local_error) if substepper.depth == 0 and _is_hasty(job, trial) else 1
        aim(substepper)
        if substepper.target < target:
            return True
    return False


@inlined
def _leap(stiffness: float, substepper: Substepper) -> int:
    """By how many doublings to try a graded step's length, or 0. An explicit step never doubles to that by itself."""
    doublings = max(_LEAST_LEAP, 1026 - np.int64(to_bits(stiffness) >> np.uint64(52)))  # to twice STIFF or more
    cells = substepper.target * (1 << max(substepper.depth - doublings, 0))
    return int(doublings * ((stiffness <= STIFF) & (doublings <= substepper.depth) & (cells == math.floor(cells))))


@inlined
def note_taken(job: Job, substepper: Substepper, trial: Row) -> None:
    """Count a step that was taken, and choose the depth of the next."""
    local_error, stride = trial[job.first.local_error * job.stride], job.stride
    job.tally.extra_steps += substepper.steps > 0
    substepper.steps += 1
    if local_error > 1.0:
        culprit = int(trial[job.first.culprit * stride])
        floats_at(job.tally.unresolved)[culprit] += substepper.target - substepper.start
        moves, before = by_state(job, substepper, DOUBTFUL_MOVE), offset(floats_at(job.memory.before), substepper.lane)
        for k in range(job.size.states):
            place = (job.first.states + k) * stride
            moves[k] = max(moves[k] if substepper.doubted else 0.0, abs(trial[place] - before[place]))
        substepper.doubted, substepper.hopeless = 1, substepper.hopeless + (local_error > _HOPELESS_LOCAL_ERROR)
    if (
        substepper.steps == (_STIFF_TRANSIENT_STEPS if job.size.stiffness else _TRANSIENT_STEPS)
        or substepper.hopeless == _HOPELESS_STEPS
    ):
        limit = _HOPELESS_DEPTH if substepper.hopeless >= _HOPELESS_STEPS else _LASTING_DEPTH
        substepper.most_depth = min(substepper.most_depth, limit)
    parents = substepper.target * (1 << substepper.depth) * 0.5
    smooth = VERY_SMOOTH if substepper.depth <= SHALLOW and job.code.split_together else _SMOOTH
    if substepper.depth > substepper.most_depth or (
        local_error < smooth and substepper.depth and parents == math.floor(parents)
    ):
        substepper.depth = min(substepper.depth - 1, substepper.most_depth)
    elif job.size.stiffness:
        substepper.depth -= _leap(trial[job.first.stiffness * stride], substepper)

    sizes, moves, spoilt = by_state(job, substepper, LARGEST_SIZE), by_state(job, substepper, DOUBTFUL_MOVE), False
    for k in range(job.size.states * substepper.doubted):
        sizes[k] = max(sizes[k], abs(trial[(job.first.states + k) * stride]))
        spoilt |= moves[k] > _MATTERS * sizes[k]
    job.tally.spoilt += spoilt and substepper.target == 1.0
