"""Where the chains start: the modes of the posterior, each with Laplace's approximation."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from nsemgen.errors import ModelError
from nsemgen.studies.fitting.climbing import Peak, by_coordinates, climb
from nsemgen.studies.fitting.gaussian import FEW_TRIES, MomentFilter
from nsemgen.studies.fitting.landscape import Landscape, NoisyLandscape
from nsemgen.studies.fitting.method import Method, UnsuitedError
from nsemgen.studies.fitting.particles import Effort, Particles
from nsemgen.studies.fitting.surface import axes_of
from nsemgen.studies.posterior.priors import Space
from nsemgen.studies.posterior.proposal import Mixture

_CLIMBS, _BRIEF_CLIMBS, _MOST_NOISY_MODES = 4, 8, 3
_NEGLIGIBLE = 10.0  # a mode whose mass is less than the largest by this power of e is left out
_LEAST_WEIGHT = 0.05  # Laplace's masses can be far off, so each mode gets some proposals
_SCREENING, _SEARCHING = 128, 256  # particles
_AGREED = 3.0  # particles that come this close to the moments' log-likelihood confirm their mode
_PATIENCES = 1e4, 1e6, 1e8  # steps or jumps of a particle; a vague prior has values at which a pass never ends


class ModeSearch:
    """`candidates` are points at which the model is valid. `tick` is told of each likelihood."""

    def __init__(self, space: Space, candidates: np.ndarray, seed: int, tick: Callable[[int], None]) -> None:
        self._space, self._candidates, self._seed, self._tick = space, candidates, seed, tick

    def landscape(self, method: Method) -> Landscape:
        """The logarithm of the posterior's density."""
        space, kind = self._space, NoisyLandscape if isinstance(method, Particles) else Landscape
        middle = space.values(np.median(self._candidates, axis=0)[None])[0]
        found = kind(method, space.named(middle), list(space.priors), space.ranges, self._seed)
        found.tick, found.log_prior = self._tick, space.log_prior
        return found

    def modes(self, method: Method) -> Mixture | None:
        """None if no values were found that can give the data."""
        peaks = self._by_particles(method) if isinstance(method, Particles) else self._by_climbing(method)
        if not peaks:
            return None
        axes = np.array([axes_of(peak.curvature) for peak in peaks])
        weights = np.exp((masses := np.array([*map(_mass, peaks)])) - masses.max()) + _LEAST_WEIGHT
        return Mixture(weights, np.array([peak.point for peak in peaks]), axes @ axes.transpose(0, 2, 1))

    def refusal(self, method: Method) -> ModelError:
        """The error for when there are none."""
        values = self._space.named(self._space.values(self._candidates[:1])[0])
        return ModelError(
            "No values were found under the priors that can give the data. At one of them, "
            f"{method.score(values, self._seed).fault}. Check the priors, or give a first guess with start=."
        )

    def _by_climbing(self, method: Method) -> list[Peak]:
        landscape, every = self.landscape(method), np.arange(len(self._space.priors))
        heights = landscape.heights(self._candidates)
        best = np.argsort(-heights)[: _BRIEF_CLIMBS if method.is_brief else _CLIMBS]
        starts = (by_coordinates(landscape.heights, self._candidates[k], every).point for k in best)
        return _distinct([climb(landscape.heights, start) for start in starts])

    def _by_particles(self, method: Particles) -> list[Peak]:
        """From the modes of the moment equations, where particles agree that those are high; or else from afar."""
        landscape, guesses = self.landscape(method), list[Peak]()
        assert isinstance(landscape, NoisyLandscape)
        with contextlib.suppress(UnsuitedError):
            moments = MomentFilter(method.model, method.series, 1)
            moments.most_tries = FEW_TRIES
            guesses = self._by_climbing(moments)[:_MOST_NOISY_MODES]
        points = np.vstack([*(guess.point for guess in guesses), self._candidates])
        for patience in _PATIENCES:
            method.effort = Effort(_SCREENING, patience=patience)
            is_guided = bool(guesses) and np.isfinite(landscape.heights(points[:1], roughly=True)[0])
            if is_guided or (patience > _PATIENCES[0] and np.isfinite(landscape.heights(points, roughly=True)).any()):
                break
        heights = landscape.heights(points, roughly=True)
        if heights.max() == -math.inf:
            return []
        if (
            guesses
            and heights.max() < guesses[0].height + _AGREED
            and all(abs(g.height - height) < _AGREED for g, height in zip(guesses, heights, strict=False))
        ):
            return guesses
        starts = [
            (g.point, g.curvature) for g, height in zip(guesses, heights, strict=False) if height > heights.max() - 5
        ]
        landscape.particles = _SEARCHING
        others = [(points[k], None) for k in np.argsort(-heights)[:2] if heights[k] > -math.inf]
        return _distinct([landscape.approach(*start) for start in starts or others])


def _mass(peak: Peak) -> float:
    return peak.height + float(np.linalg.slogdet(axes_of(peak.curvature))[1])


def _distinct(peaks: list[Peak]) -> list[Peak]:
    """Those that matter, the largest first, and each only once."""
    found: list[Peak] = []
    for peak in sorted((peak for peak in peaks if peak.height > -math.inf), key=lambda peak: -peak.height):
        gaps = (np.linalg.norm(np.linalg.solve(axes_of(other.curvature), peak.point - other.point)) for other in found)
        if all(gap > 2 for gap in gaps) and not (found and _mass(peak) < _mass(found[0]) - _NEGLIGIBLE):
            found.append(peak)
    return found
