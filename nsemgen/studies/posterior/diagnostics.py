"""Whether the chains can be trusted, by ArviZ's diagnostics (Vehtari and others, 2021); and what the data taught."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsemgen.optional import require

MOST_RHAT, LEAST_ESS = 1.02, 400
_FEWEST_DRAWS = 8  # in a chain, for any diagnostic
# The Kolmogorov distance from the prior that counts as none. The first is that of a shift by a twelfth of its spread.
_UNMOVED, _MOST_UNMOVED = 0.03, 0.12
_KOLMOGOROV = 1.63  # the 99% point of that distance, times the root of the draws


def statistics() -> Any:
    """ArviZ's functions on plain arrays."""
    return require("arviz_stats.base", "bayes").array_stats


def effective_size(draws: np.ndarray) -> float:
    """That of the bulk, from (chains, draws)."""
    if draws.shape[1] < _FEWEST_DRAWS or (np.ptp(draws, axis=1) == 0).all():
        return float(draws.size if draws.shape[1] >= _FEWEST_DRAWS and (draws == draws.flat[0].round()).all() else 1)
    return float(statistics().ess(draws, method="bulk"))


def split_rhat(draws: np.ndarray) -> float:
    """The rank-normalised one. A single chain is compared with itself, half by half."""
    if len(draws) == 1:
        draws = draws[0, : draws.size // 2 * 2].reshape(2, -1)
    if draws.shape[1] < _FEWEST_DRAWS // 2 or not np.ptp(draws):
        return 1.0 if draws.shape[1] >= _FEWEST_DRAWS // 2 else math.nan
    with np.errstate(all="ignore"):
        return float(np.fmax(statistics().rhat(draws, method="rank"), statistics().rhat(draws, method="z_scale")))


def doubt_of_chains(rhat: Mapping[str, float], ess: Mapping[str, float], draws: int, has_particles: bool) -> str:
    """A warning with advice; nothing if the chains have converged."""
    apart, scarce = max(rhat, key=lambda name: np.nan_to_num(rhat[name], nan=0)), min(ess, key=lambda name: ess[name])
    if all(value < MOST_RHAT for value in rhat.values()) and ess[scarce] > LEAST_ESS:
        return ""
    wanted = max(2 * draws, math.ceil(1.5 * draws * LEAST_ESS / max(ess[scarce], 20)))
    advice = f"Take more draws, such as draws={float(f'{wanted:.1g}'):.0f}{', or more particles' * has_particles}."
    short = f"{scarce} has only {ess[scarce]:.0f} effective draws, and needs over {LEAST_ESS}"
    if not rhat[apart] >= MOST_RHAT:
        return f"The chains are too short to have converged: {short}. {advice}"
    return (
        f"The chains disagree on {apart}, so they have not converged: its R-hat is {rhat[apart]:.3f}, and should be "
        f"under {MOST_RHAT}{f'; {short}' * (ess[scarce] <= LEAST_ESS)}. {advice} If that does not help, the posterior "
        "may have several modes or a long ridge: look at plot(), and narrow the priors or fix a parameter."
    )


def is_like_prior(levels: np.ndarray, ess: float) -> bool:
    """Whether the prior's distribution function is uniform over the draws."""
    distance = np.abs(np.sort(levels) - (np.arange(len(levels)) + 0.5) / len(levels)).max()
    return bool(distance < min(_UNMOVED + _KOLMOGOROV / math.sqrt(ess), _MOST_UNMOVED))
