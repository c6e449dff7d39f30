"""Pack the lanes that a slow path has marked side by side, so that they too run in vector instructions."""

from nsemgen.kernels.abi.job import Job
from nsemgen.kernels.abi.primitives import Row, floats_at, inlined, integers_at, offset
from nsemgen.kernels.abi.rows import MOST_LANES


@inlined
def spare_row(job: Job, index: int) -> Row:
    """A row for a kernel to use in passing. Row 0 holds the marks, which are 0 for a lane that needs no more."""
    return offset(floats_at(job.memory.spare), (index + 1) * MOST_LANES)


@inlined
def list_marked(job: Job, lanes: int, mark: float) -> int:
    """Note which lanes have a mark, for `pack_lanes` and `unpack_lanes`, and return how many do."""
    marks, chosen, count = spare_row(job, 0), integers_at(job.memory.spare), 0
    for i in range(lanes):
        chosen[count] = i
        count += marks[i] == mark
    return count


@inlined
def pack_lanes(job: Job, source: Row, target: Row, count: int) -> None:
    """Copy the marked lanes of a row to the start of another."""
    chosen = integers_at(job.memory.spare)
    for k in range(count):
        target[k] = source[chosen[k]]


@inlined
def unpack_lanes(job: Job, source: Row, target: Row, count: int) -> None:
    """Copy packed values back to the marked lanes of a row."""
    chosen = integers_at(job.memory.spare)
    for k in range(count):
        target[chosen[k]] = source[k]
