"""Compare the laws of two runs of the same paths: the mean, the spread and the shape of each output at each time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# The shape is the distribution function, averaged between each two of these quantiles.
_LEVELS = np.array([0.01, 0.03, 0.08, 0.2, 0.4, 0.6, 0.8, 0.92, 0.97, 0.99])
_SPREAD = 1.5  # tolerances; so a variance is held to 3
_NOISELESS = 10  # a state that moves by more than so many spreads is compared in shape only up to a shift
_RISING, _ROUNDING = 1e-3, 1e-8  # floors of a scale, as shares of what is to come and of the size
_CHUNK, _MOST_SORTED = 2**21, 2048  # values in a temporary array; paths from which the quantiles are read


class Standard(NamedTuple):
    """What two runs are held to."""

    tolerance: float
    growth: float  # the error of the coarser run, over its difference from the finer
    blur: float  # the shape is not looked at more closely than this share of the spread
    least_scale: float  # of a mean, as a share of how far it moves
    least_chance: float  # the error allowed in a small probability, in tolerances
    settled: int = 1  # the first of the times at which spreads and shapes count
    drivers: tuple[int, ...] = ()  # outputs whose shape is not looked at more closely than twice their spread


class Difference(NamedTuple):
    """Of one statistic of one output. `error` and `noise` are in units of what is `allowed`."""

    kind: str
    output: int
    time: int
    error: float
    noise: float
    allowed: float  # as a share of the scale, or in probability


class Comparison(NamedTuple):
    """The largest error that chance does not explain, if any; the largest that there may be; the largest noise."""

    sure: Difference | None
    possible: Difference
    suspicion: float  # by how many standard errors some error over what is allowed passes what chance would give
    noise: float


def compare(coarse: np.ndarray, fine: np.ndarray, frame: np.ndarray, standard: Standard) -> Comparison:
    """The runs are (times, outputs, paths), from the start on.

    `frame` is (3, outputs): the two bounds, or NaN for what is no state; and how far the mean moves between the times.
    """
    times, outputs, paths = fine.shape
    by_chance = np.sqrt(2 * np.log(times * outputs * len(_LEVELS))) * (1 + 4 / paths)
    sure, possible, suspicion, noisiest = list[Difference](), list[Difference](), -np.inf, 0.0
    size = max(1, _CHUNK // (times * paths * len(_LEVELS)))
    blur = np.where(np.isin(np.arange(outputs), standard.drivers), 2.0, standard.blur)
    with np.errstate(all="ignore"):
        for first in range(0, outputs, size):
            part = slice(first, first + size)
            for kind, gaps, allowed in _gaps(coarse[:, part], fine[:, part], frame[:, part], blur[part], standard):
                error, noise = (standard.growth * np.nan_to_num(x, posinf=1e300) for x in _mean_and_noise(gaps, kind))
                table = _Table(kind, first, error, noise, np.broadcast_to(allowed, gaps.shape[:-1]))
                if (is_sure := error > (by_chance + 0.7) * noise).any():
                    sure.append(table.largest(error * is_sure))
                possible.append(table.largest(error + 2 * noise))
                suspicion = max(suspicion, float((error / noise).max(initial=-np.inf, where=error > 1) - by_chance))
                noisiest = max(noisiest, float(noise.max()))
    surest = max(sure, key=lambda each: each.error, default=None)
    return Comparison(surest, max(possible, key=lambda each: each.error + 2 * each.noise), suspicion, noisiest)


class _Table(NamedTuple):
    """One kind of statistic, for the outputs from `first` on. The last two axes are times and outputs."""

    kind: str
    first: int
    error: np.ndarray
    noise: np.ndarray
    allowed: np.ndarray

    def largest(self, score: np.ndarray) -> Difference:
        *which, time, output = place = tuple(map(int, np.unravel_index(score.argmax(), score.shape)))
        time = min(time, self.allowed.shape[-2] - 1)  # the mean over the later times counts as the last
        sizes = self.error[place], self.noise[place], self.allowed[(*which, time, output)]
        return Difference(self.kind, self.first + output, time + 1, *map(float, sizes))


def _mean_and_noise(gaps: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """For each time; and as one time more, for the mean over the later ones, which shows a steady error sooner."""
    found = []
    for each in (gaps, gaps[..., gaps.shape[-3] // 2 :, :, :].mean(axis=-3, keepdims=True)):
        mean, paths = each.mean(axis=-1), each.shape[-1]
        square = np.einsum("...p,...p->...", each, each) / paths
        explained = 0 if kind == "shape" else mean**2  # few paths are on a ramp, and they may all agree by chance
        found.append((np.abs(mean), np.sqrt(np.maximum(square - explained, 0) / max(paths - 1, 1))))
    error, noise = (np.concatenate(parts, axis=-2) for parts in zip(*found, strict=True))
    return error, noise


def _to_come(values: np.ndarray) -> np.ndarray:
    """At each time, the largest from then on."""
    return np.maximum.accumulate(values[::-1], axis=0)[::-1]


def _moves(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(x - x[:1]).mean(axis=-1).max(axis=0))


def _gaps(
    coarse: np.ndarray, fine: np.ndarray, frame: np.ndarray, blur: np.ndarray, standard: Standard
) -> Iterator[tuple[str, np.ndarray, np.ndarray | float]]:
    """For each kind of statistic, what each path adds to its difference, in units of what is allowed; and that."""
    tolerance, means, faces = standard.tolerance, fine.mean(axis=-1), frame[:2]
    move, size = np.fmax(np.ptp(means, axis=0), frame[2]), np.abs(means).max(axis=0)
    # An output that the model conserves moves only by the step's error, which is no scale for it.
    move = np.where(np.isnan(faces[0]) & (_moves(fine) < 0.7 * _moves(coarse)), np.maximum(move, size), move)
    coarse, fine, means = coarse[1:], fine[1:], means[1:]
    deviations = fine - means[..., None]
    widest = np.abs(deviations).max(axis=-1, keepdims=True)
    squares = (deviations / widest) ** 2
    spread = np.nan_to_num(np.sqrt(squares.mean(axis=-1))) * widest[..., 0]
    room = np.fmin(move, np.fmin(np.abs(means - faces[0]), np.abs(faces[1] - means)))
    least = np.maximum(_ROUNDING * np.abs(means), standard.least_scale * move) + 1e-300
    scale = np.maximum(np.maximum(spread, room), np.maximum(_RISING * _to_come(room), least))
    yield "mean", (coarse - fine) / (tolerance * scale[..., None]), tolerance
    if fine.shape[-1] == 1:
        return

    floor = np.maximum(np.maximum(30 * _RISING * _to_come(spread), _RISING * spread.max(axis=0)), least)
    unit = np.maximum(spread, np.where(move >= size, np.maximum(floor, np.isnan(faces[0]) * _RISING * scale), floor))
    # Where a few paths make the spread, it is held as a small probability is.
    kurtosis = np.nan_to_num((squares**2).mean(axis=-1) / squares.mean(axis=-1) ** 2)
    allowed = _SPREAD * tolerance * np.sqrt(np.maximum(kurtosis / 3, 1))
    ours, theirs = ((x / unit[..., None]) ** 2 for x in (coarse - coarse.mean(axis=-1, keepdims=True), deviations))
    counts = (np.arange(1, len(fine) + 1) >= standard.settled)[:, None, None]
    yield "spread", (ours - theirs) * (counts / (2 * allowed[..., None])), allowed

    shift = tolerance * np.maximum(scale - _NOISELESS * spread, 0.02 * unit)
    gaps, allowed = _shape_gaps(coarse, fine, blur * np.maximum(unit, _to_come(spread)), shift, standard)
    yield "shape", gaps * counts, allowed


def _shape_gaps(
    coarse: np.ndarray, fine: np.ndarray, blur: np.ndarray, shift: np.ndarray, standard: Standard
) -> tuple[np.ndarray, np.ndarray]:
    """Ramps stand in for steps, so that paths which stay close tell much. A `shift` of the whole law is forgiven."""
    both = np.sort(np.concatenate([x[..., :_MOST_SORTED] for x in (coarse, fine)], axis=-1), axis=-1)
    edges = np.moveaxis(both[..., (_LEVELS * both.shape[-1]).astype(int)], -1, 0)
    low, width = edges[:-1], np.maximum(np.diff(edges, axis=0), np.maximum(blur, shift))
    ours, theirs = (((x - low[..., None]) / width[..., None]).astype(np.float32) for x in (coarse, fine))
    on_ramp = (np.abs(theirs - 0.5) <= (0.5 + shift / width)[..., None]).mean(axis=-1)
    ours, theirs = np.clip(ours, 0, 1, out=ours), np.clip(theirs, 0, 1, out=theirs)
    above = theirs.mean(axis=-1)
    allowed = standard.tolerance * np.clip(10 * np.minimum(above, 1 - above), standard.least_chance, 1)
    return (ours - theirs) / (allowed + 2 * on_ramp * shift / width)[..., None].astype(np.float32), allowed
