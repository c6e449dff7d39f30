"""The record through which Python, the driver and a model's generated code talk.

All values of a block of paths live in one workspace of rows. A row holds one quantity for each
path (or lane) of the block. The rows are, in order: the four below, the states, the observed outputs,
the parameters, the normals, constants, values that depend on time alone, and scratch.
"""

from typing import Any

import numpy as np
from numba import from_dtype, types

from nsemgen.kernels.primitives import INTEGER, REAL, ROW, Row, call, floats_at, inlined, integers_at, offset

Job = Any  # one record of JOB_DTYPE

# These are NumPy integers because numba would compile a helper anew for each plain one that it is given.
EXITED_ROW = np.int64(0)  # the number of steps that ended outside the box
SOUND_ROW = np.int64(1)  # the number of steps that ended with every state finite
STOPPED_ROW = np.int64(2)  # the time at which the path stopped, or ∞
REPLACED_ROW = np.int64(3)  # 1 if this step's noise was replaced
FIRST_STATE_ROW = 4

# The sections of a model. Each is a list of stages, which run in order.
CONSTANTS, TIMED, START, STEP, OBSERVE = np.arange(5, dtype=np.int64)

NARROW = 8  # with fewer lanes than this, normals are made along time instead of across paths
AHEAD_QUADS = 72  # how many are then made in one go, in fours
BUFFER = 256  # the most lanes in a block
SPARE_ROWS = 4  # rows of BUFFER values in `spare`, for any kernel to use in passing

# Where a model keeps things. `stages` and `sections` are addresses; the other names count rows.
MODEL_FIELDS = (
    "stages", "sections", "stride", "states", "outputs", "parameters", "channels", "crossing_normals",
    "noise_row", "constant_row", "timed_row", "scratch_row", "stops",
)  # fmt: skip
# The addresses of the separately compiled kernels.
KERNEL_FIELDS = ("fill_normals", "fit_tails", "add_moments", "step_between")
# The steps, and the saves: each comes after a number of whole steps and a fraction of the last of them.
GRID_FIELDS = ("t0", "t1", "h", "last_h", "steps", "saves", "save_steps", "save_fractions")
# What to run. The rest are addresses, with 0 for what is not wanted, and the strides of their arrays.
RUN_FIELDS = (
    "seed", "first_path", "paths", "width", "starts", "starts_vary", "values", "values_vary",
    "increments", "kept", "kept_stride", "moments", "stop_times", "work", "spare", "ahead", "unused", "copies",
)  # fmt: skip
# Written as the job runs. Another thread may read `path_steps` and set `cancelled`.
TALLY_FIELDS = ("exits", "broken", "first_broken", "replaced", "live_steps", "path_steps", "cancelled")
_BLOCK_FIELDS = ("block_start", "lanes", "any_replaced", "ahead_start", "ahead_end")

_TYPES = dict.fromkeys(("t0", "t1", "h", "last_h", "first_broken"), "f8") | {"seed": "u8"}
_FIELDS = MODEL_FIELDS + KERNEL_FIELDS + GRID_FIELDS + RUN_FIELDS + TALLY_FIELDS + _BLOCK_FIELDS
JOB_DTYPE: Any = np.dtype([(name, _TYPES.get(name, "i8")) for name in _FIELDS], align=True)
JOB = from_dtype(JOB_DTYPE)

# stage(workspace, lanes, t, h, dt, job). dt is h, or less on the way to a time between grid points.
STAGE_SIGNATURE = types.void(ROW, INTEGER, REAL, REAL, REAL, JOB)


@inlined
def row(job: Job, index: int) -> Row:
    """A row of the workspace."""
    return offset(floats_at(job.work), index * job.stride)


@inlined
def run_section(job: Job, section: int, lanes: int, t: float, h: float, dt: float) -> None:
    """Run one section of the model on the first `lanes` lanes."""
    starts, stages = integers_at(job.sections), integers_at(job.stages)
    for stage in range(starts[section], starts[section + 1]):
        call(stages[stage], (floats_at(job.work), lanes, t, h, dt, job))


@inlined
def run_shared(job: Job, section: int, t: float, h: float, dt: float) -> None:
    """Run CONSTANTS or TIMED. Unless parameters differ between paths, one lane serves for all."""
    first = job.constant_row if section == CONSTANTS else job.timed_row
    last = job.timed_row if section == CONSTANTS else job.scratch_row
    if first == last:
        return
    run_section(job, section, job.lanes if job.values_vary else 1, t, h, dt)
    for index in range(first, first if job.values_vary else last):
        values = row(job, index)
        value = values[0]
        for i in range(job.lanes):
            values[i] = value


@inlined
def copy(source: Row, target: Row, count: int) -> None:
    """Copy `count` values."""
    for i in range(count):
        target[i] = source[i]
