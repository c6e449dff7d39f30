"""The record through which Python, the driver and a model's generated code talk."""

from typing import Any

import numpy as np
from numba import from_dtype, types

from nsemgen.kernels.abi.primitives import (
    INTEGER,
    ROW,
    VECTOR_LANES,
    Row,
    at_address,
    call,
    called,
    floats_at,
    inlined,
    integers_at,
    offset,
    side_by_side,
)
from nsemgen.kernels.abi.rows import STIFF, Rows
from nsemgen.kernels.abi.sections import SECTIONS

Job = Any  # one record of JOB_DTYPE

# These are NumPy integers because numba would compile a helper anew for each plain one that it is given.
STEP, CONSTANTS, TIMED, START, STOP, OBSERVE, CASCADE, RENEW, RATE = np.arange(9, dtype=np.int64)
PREPARE, LINEARISE, ADD_NOISE, SETTLE = np.arange(9, len(SECTIONS), dtype=np.int64)
AT_THE_START, BEFORE_A_STEP = np.arange(2, dtype=np.int64)  # when the kernel `renew` is called
REMEMBER, RECALL, HAND_ON = np.arange(3, dtype=np.int64)  # what the kernel `keep_past` is to do

ONE = np.int64(1)

NARROW = 8  # with fewer lanes than this, normals are made along time instead of across paths
AHEAD_QUADS = 80  # how many are then made in one go, in fours
SPARE_ROWS = 7  # rows of MOST_LANES values in `spare`, for any kernel to use in passing


def record_of(integers: str = "", floats: str = "", words: str = "") -> Any:
    """A record with fields of these names. An address is an integer, and 0 for what is not wanted."""
    kinds = (("i8", integers), ("f8", floats), ("u8", words))
    return np.dtype([(name, kind) for kind, names in kinds for name in names.split()], align=True)


RECORDS = {
    # The first row of each group, and how many it has.
    "first": record_of(" ".join(Rows._fields)),
    "size": record_of(" ".join(Rows._fields)),
    # Tables of the stages, of where each section's begin, and of the kernels that they call; the driver's own kernels.
    "code": record_of(
        "stages sections kernels fill_normals save_between refine try_steps split_together fill_uniforms renew "
        "transition advance_network keep_past"
    ),
    # `streams` has the offset and the number of normals of each stream that a step draws from. With `one_clock`,
    # a path's jumps are counted through the run and not within each step, so that they are the same on any grid.
    "noise": record_of(
        "streams stream_count shares_quads increments given_channels merged one_clock search_depth", words="seed"
    ),
    # An uneven grid has `knots`, between which its steps are even, and the number of steps up to each.
    "grid": record_of("steps since_origin steps_before knots knot_steps", "t0 t1 h last_h origin"),
    # Each save comes after a number of whole steps and a fraction of the last of them.
    "saves": record_of("count steps fractions depth"),
    "paths": record_of("count first width starts starts_vary values values_vary stopped_before"),
    # Each reducer has three entries: its kernel, its cells, and the size of a cell. If some outputs are `chosen`,
    # only those are kept.
    "kept": record_of("outputs stride stop_times reducers reducer_count chosen chosen_count"),
    "memory": record_of(
        "work side before spare ahead unused substeppers substepper_bytes walking active midpoints earlier members "
        "order unstepped"
    ),
    "tally": record_of(
        "exits nonfinite live_steps extra_steps trials implicit_steps fallbacks spoilt counts unresolved endless",
        "first_nonfinite endless_time",
    ),
    # Another thread may read `path_steps` and set `cancelled`. The job sets that itself once its trials have used up
    # its `patience`. A path that makes very many jumps leaves its time, states and parameters at `sighting`.
    "control": record_of("path_steps cancelled patience sighting"),
    # For the steps that the model's own code cannot take: the kernel that hands them to a second program, that
    # program's job, and how many paths it takes at once. A job that needs them, and has none, sets `wanted` and ends.
    "fallback": record_of("kernel job lanes wanted"),
    "pattern": record_of("factor forward backward"),  # the tables of a `Pattern`
    # The tables of a `Network`; how many jumps it has, and leaves for them.
    "network": record_of("formulas operands jumps effects count leaves"),
    # For delays. `table` has the state in each of the slots, and then the slot of each input. The ring has had `size`
    # entries. The history has a column for each path, or one for all. What is `kept` lets another run go on.
    "past": record_of(
        "slots table delays delays_vary ring times mask stride size history history_times history_size history_stride "
        "columns kept kept_times kept_stride",
        "longest sampled_at",
    ),
    # The block and the step in hand. `unpacked` is how many lanes a packed block had, or 0.
    "block": record_of("start ahead_start ahead_end unpacked is_planted"),
    "step": record_of("number saves_inside walking_count leaf known_levels", "time length"),
}
JOB_DTYPE: Any = np.dtype([("stride", "i8"), ("channels", "i8"), ("lanes", "i8"), *RECORDS.items()], align=True)
JOB = from_dtype(JOB_DTYPE)
job_at = at_address(JOB)

STAGE_SIGNATURE = types.void(ROW, INTEGER, JOB)  # stage(workspace, lanes, job)


@inlined
def row(job: Job, index: int) -> Row:
    """A row of the workspace."""
    return offset(floats_at(job.memory.work), index * job.stride)


@inlined
def carried(job: Job) -> int:
    """How many rows, from the first, go with a path from one step to the next."""
    return job.first.states + job.size.states


@inlined
def exchange_blocks(job: Job) -> None:
    """Make the side block the workspace, or change back."""
    job.memory.work, job.memory.side = job.memory.side, job.memory.work


@inlined
def copy(source: Row, target: Row, count: int) -> None:
    """Copy `count` values."""
    for i in range(count):
        target[i] = source[i]


@inlined
def copy_lane(job: Job, source: Row, target: Row, first: int, last: int) -> None:
    """Copy one lane of the rows from `first` up to `last`."""
    place, stride, end = first * job.stride, job.stride, last * job.stride
    while place < end:  # a range with a stride would cost a division
        target[place] = source[place]
        place += stride


@inlined
def copy_rows(job: Job, source: Row, target: Row, rows: int, lanes: int) -> None:
    """Copy some lanes of some rows, and perhaps a few lanes more."""
    for index in range(rows):
        start = index * job.stride
        for i in side_by_side(lanes):
            target[start + i] = source[start + i]


@called
def gather_rows(source: Row, source_stride: int, target: Row, stride: int, rows: int, lanes: Row, count: int) -> None:
    """Copy the listed lanes of some rows to the first of others. The list must fill whole vectors."""
    for index in range(rows):
        for k in range((count + VECTOR_LANES - 1) & -VECTOR_LANES):
            target[index * stride + k] = source[index * source_stride + lanes[k]]


@inlined
def fill(job: Job, first: int, rows: int, value: float) -> None:
    """Give every lane of some rows one value."""
    for index in range(first, first + rows):
        values = row(job, index)
        for i in side_by_side(job.lanes):
            values[i] = value


@inlined
def run_section(job: Job, section: int, lanes: int) -> None:
    """Run one section of the model on the first `lanes` lanes."""
    starts, stages = integers_at(job.code.sections), integers_at(job.code.stages)
    for stage in range(starts[section], starts[section + 1]):
        call(stages[stage], (floats_at(job.memory.work), lanes, job))


@inlined
def _run_shared(job: Job, section: int, first: int, rows: int) -> None:
    """Run a section that fills these rows. Unless parameters differ between paths, one lane serves for all."""
    run_section(job, section, job.lanes if job.paths.values_vary else 1)
    for index in range(first, first if job.paths.values_vary else first + rows):
        fill(job, index, ONE, row(job, index)[0])


@inlined
def set_lengths(job: Job, h: float, dt: float) -> None:
    """Give all lanes one length of step, and work out the constants."""
    fill(job, job.first.h, job.size.h, h)
    fill(job, job.first.dt, job.size.dt, dt)
    _run_shared(job, CONSTANTS, job.first.constants, job.size.constants)


@inlined
def set_time(job: Job, t: float) -> None:
    """Give all lanes one time, and work out what depends on it."""
    if job.size.t:
        fill(job, job.first.t, job.size.t, t)
        _run_shared(job, TIMED, job.first.timed, job.size.timed)


@inlined
def _hand_over(job: Job, lanes: int, in_trials: int) -> None:
    if job.fallback.kernel:
        call(job.fallback.kernel, (job, lanes, in_trials))
    else:
        job.fallback.wanted = job.control.cancelled = 1


@inlined
def take_step(job: Job, lanes: int) -> None:
    """Run the step on the block in hand, and its fallback on the lanes for which it is unfit."""
    if job.size.unfit:
        copy_rows(job, floats_at(job.memory.work), floats_at(job.memory.unstepped), carried(job), lanes)
    run_section(job, STEP, lanes)
    unfit, found = row(job, job.first.unfit), 0
    for i in range(lanes * job.size.unfit):
        found += unfit[i] != 0.0
    if found:
        _hand_over(job, lanes, np.int64(0))


@inlined
def step_from(job: Job, t: float, share: float) -> None:
    """Take this share of a step from the same time in all lanes, with the normals that are in their rows."""
    set_time(job, t)
    take_step(job, job.lanes)
    for i in range(job.lanes if job.size.stiffness and share < 1.0 else 0):
        note_part_of_step(job, i, share)
    retake_where_stiff(job, job.lanes, np.int64(0))


@inlined
def note_part_of_step(job: Job, lane: int, share: float) -> None:
    """A part of a stiff step counts as stiff.

    It is never halved, so if it is inaccurate only a graded step can help.
    """
    stiffness = row(job, job.first.stiffness)
    if job.size.local_error and STIFF * share < stiffness[lane] <= STIFF:
        stiffness[lane] = 1.5 * STIFF


@inlined
def retake_where_stiff(job: Job, lanes: int, in_trials: int) -> None:
    """After a step in the block in hand, give a graded step to each lane that was inaccurate and stiff."""
    stiffness, found = row(job, job.first.stiffness), 0
    # Else it is `stiffness`.
    local_error, least = row(job, job.first.local_error), 1.0 if job.size.local_error else -1.0
    for i in range(lanes if job.size.stiffness else 0):
        found += (stiffness[i] > STIFF) & (local_error[i] > least)
    if found:
        _hand_over(job, lanes, in_trials)
