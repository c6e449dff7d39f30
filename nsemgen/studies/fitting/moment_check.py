"""Check the moment equations against a particle filter, where the likelihood or the posterior has its peak."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nsemgen.studies.fitting.climbing import Peak
from nsemgen.studies.fitting.landscape import Landscape
from nsemgen.studies.fitting.likelihood import POOR, Likelihood, doubt_of
from nsemgen.studies.fitting.particles import Particles
from nsemgen.studies.fitting.surface import axes_of

POOR_MOMENTS = 'The moment equations are poor here: particles disagree with them. Use method="particles".'
_SHIFT = 0.2  # standard errors, by which the moments' maximum may miss the particles'


def check_moments(like: Likelihood, moments: Landscape, particles: Landscape, peak: Peak) -> str:
    """`POOR_MOMENTS` if particles put the peak elsewhere or at another height; a warning if they cannot tell."""
    if peak.height == -math.inf:
        return POOR_MOMENTS
    rival, values, size = particles.method, moments.values(peak.point), len(peak.point)
    assert isinstance(rival, Particles)
    rival.effort = replace(rival.checked(values, rival.effort), error=0.0)
    if (score := rival.score(values, particles.seed)).fault or score.doubts:
        return like._unchecked(doubt_of(score))
    moves = 1.5 * axes_of(peak.curvature).T
    points = peak.point + np.concatenate([moves, -moves, np.zeros((1, size))])
    with np.errstate(all="ignore"):
        gaps = particles.heights(np.tile(points, (3, 1))).reshape(3, -1) - moments.heights(points)
        noise, gaps = math.sqrt(np.nanmean(gaps.var(axis=0, ddof=1)) / 3), gaps.mean(axis=0)
        shifts = np.abs(gaps[:size] - gaps[size:-1]) / 3
    return POOR_MOMENTS * bool(abs(gaps[-1]) > POOR + 2 * noise or (shifts[np.isfinite(shifts)] > _SHIFT + noise).any())
