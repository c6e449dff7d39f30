"""Fill a block's rows of normals for one step."""

from nsemgen.kernels.abi.job import AHEAD_QUADS, NARROW, ONE, Job, copy_rows, row
from nsemgen.kernels.abi.primitives import Row, call, floats_at, inlined, integers_at, offset, side_by_side, sqrt
from nsemgen.kernels.random.normals import ACROSS_PATHS, ALONG_TIME, CHOSEN_PATHS


@inlined
def _draw_along_time(job: Job, step: int) -> None:
    """For a few lanes: make many steps' normals at once, and hand them out step by step."""
    ahead, normals, path = floats_at(job.memory.ahead), row(job, job.first.normals), job.paths.first + job.block.start
    for channel in range(job.channels):
        number = step * job.channels + channel
        if number >= job.block.ahead_end:
            quads = min(
                AHEAD_QUADS,
                ((job.grid.steps_before + job.grid.steps) * job.noise.merged * job.channels - (number & ~3) + 3) >> 2,
            )
            job.block.ahead_start = number & ~3
            job.block.ahead_end = job.block.ahead_start + 4 * quads
            for i in range(job.lanes):
                own = offset(ahead, 4 * AHEAD_QUADS * i)
                call(
                    job.code.fill_normals, (own, AHEAD_QUADS, quads, job.noise.seed, path + i, number >> 2, ALONG_TIME)
                )
        place = ((number - job.block.ahead_start) >> 2) + (number & 3) * AHEAD_QUADS
        last = ahead[4 * AHEAD_QUADS * (job.lanes - 1) + place]
        for i in side_by_side(job.lanes):  # a whole vector is read back sooner than its parts would be
            normals[channel * job.stride + i] = last
        for i in range(job.lanes - 1):
            normals[channel * job.stride + i] = ahead[4 * AHEAD_QUADS * i + place]


@inlined
def _draw_across_paths(job: Job, stream: int, first: int, count: int, rows: Row, unused: Row) -> None:
    """Fill `count` rows with a stream's normals from number `first` on. The rest of a quad waits in `unused`."""
    path = job.memory.order if job.block.unpacked else job.paths.first + job.block.start + stream
    way, stride, done = CHOSEN_PATHS if job.block.unpacked else ACROSS_PATHS, job.stride, 0
    while done < count:
        number, target = first + done, offset(rows, done * stride)
        whole = number & 3 == 0 and count - done >= 4
        if number & 3 == 0 or (done == 0 and job.step.number == job.grid.steps_before):  # a run may go on in mid-quad
            call(
                job.code.fill_normals,
                (target if whole else unused, stride, job.lanes, job.noise.seed, path, number >> 2, way),
            )
        if not whole:
            copy_rows(job, offset(unused, (number & 3) * stride), target, ONE, job.lanes)
        done += 4 if whole else 1


@inlined
def _merge(job: Job, part: int) -> None:
    """Give a step the noise of two steps of a run with half its h. Their difference is left for its midpoint."""
    normals, earlier = row(job, job.first.normals), floats_at(job.memory.midpoints)
    if part:
        for i in side_by_side(job.channels * job.stride):
            normals[i], earlier[i] = (normals[i] + earlier[i]) * 0.5**0.5, (earlier[i] - normals[i]) * 0.5**0.5
    else:
        copy_rows(job, normals, earlier, job.channels, job.lanes)


@inlined
def draw(job: Job, h: float) -> None:
    """Fill the rows of every stream. The user's increments, if any, stand in for the model's own channels."""
    channels, stride, normals = job.channels, job.stride, row(job, job.first.normals)
    step, is_given = job.step.number, job.noise.given_channels == channels
    streams, drawn = integers_at(job.noise.streams), is_given or job.lanes < NARROW
    for part in range(job.noise.merged):
        if job.lanes < NARROW and not is_given:
            _draw_along_time(job, step * job.noise.merged + part)
        first = channels * drawn
        for k in range(drawn, job.noise.stream_count):
            count, unused = streams[2 * k + 1], offset(floats_at(job.memory.unused), 4 * k * stride)
            number, rows = (step * job.noise.merged + part) * count, offset(normals, first * stride)
            _draw_across_paths(job, streams[2 * k], number, count, rows, unused)
            first += count
        if job.noise.merged > 1:
            _merge(job, part)
    count = job.noise.given_channels
    given = offset(
        floats_at(job.noise.increments), (job.block.start * job.grid.steps + step - job.grid.steps_before) * count
    )
    for channel in range(count):
        for i in range(job.lanes):
            normals[channel * stride + i] = given[i * job.grid.steps * count + channel] / sqrt(h)
