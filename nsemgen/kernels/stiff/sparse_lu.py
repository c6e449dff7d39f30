"""LU factors and solves on whole rows, by the tables of a model's `Pattern`. No lane takes a branch of its own."""

from nsemgen.kernels.abi.job import Job, row
from nsemgen.kernels.abi.primitives import Row, called, fast_maximum, fast_minimum, integers_at, offset, side_by_side
from nsemgen.kernels.abi.rows import SMALLEST_PIVOT


@called
def factorise(job: Job, lanes: int) -> None:
    """In place, with the reciprocal of each pivot. The row `least_pivot` keeps the least so far."""
    matrix, least, table = row(job, job.first.matrix), row(job, job.first.least_pivot), integers_at(job.pattern.factor)
    stride, place = job.stride, 0
    for pivot in range(job.size.error):
        below, updates, own = table[place], table[place + 1], offset(matrix, pivot * stride)
        for i in side_by_side(lanes):
            least[i] = fast_minimum(least[i], own[i])
            own[i] = 1.0 / fast_maximum(SMALLEST_PIVOT, own[i])
        place += 2
        for k in range(below):
            entry = offset(matrix, table[place + k] * stride)
            for i in side_by_side(lanes):
                entry[i] = entry[i] * own[i]
        place += below
        for k in range(place, place + 3 * updates, 3):
            target, left = offset(matrix, table[k] * stride), offset(matrix, table[k + 1] * stride)
            upper = offset(matrix, table[k + 2] * stride)
            for i in side_by_side(lanes):
                target[i] = target[i] - left[i] * upper[i]
        place += 3 * updates


@called
def back_solve(job: Job, vector: Row, lanes: int) -> None:
    """Replace a vector, with a row for each state, by the solution for it."""
    matrix, stride, states = row(job, job.first.matrix), job.stride, job.size.error
    for backward in range(2):
        table, place = integers_at(job.pattern.backward if backward else job.pattern.forward), 0
        for turn in range(states):
            state = states - 1 - turn if backward else turn
            own, end = offset(vector, state * stride), place + 1 + 2 * table[place]
            for k in range(place + 1, end, 2):
                entry, other = offset(matrix, table[k] * stride), offset(vector, table[k + 1] * stride)
                for i in side_by_side(lanes):
                    own[i] = own[i] - entry[i] * other[i]
            place, pivot = end, offset(matrix, state * stride)
            for i in side_by_side(lanes * backward):
                own[i] = own[i] * pivot[i]
