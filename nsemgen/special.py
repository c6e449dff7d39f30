"""The special functions that scipy works out, on real arrays. Each gives NaN where its value is not real."""

import math

import numpy as np
import scipy.special


def bessel_i(order: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Bessel's modified function of the first kind."""
    return np.asarray(scipy.special.iv(order, u))


def bessel_j(order: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Bessel's function of the first kind."""
    return np.asarray(scipy.special.jv(order, u))


def polygamma(order: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A derivative of the digamma function. All entries of `order` are the same."""
    n = np.ravel(order)[0]
    if n == 0:
        return np.asarray(scipy.special.psi(u))
    return np.asarray((-1) ** (n + 1) * math.gamma(n + 1) * scipy.special.zeta(n + 1, u))


def lambert_w(u: np.ndarray, branch: np.ndarray) -> np.ndarray:
    """Lambert's W, on the branch 0 or −1."""
    value = scipy.special.lambertw(u, np.asarray(branch, dtype=int), tol=1e-12)
    return np.where(u == -1 / math.e, -1.0, np.where(value.imag == 0, value.real, np.nan))


def gamma_quantile(u: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Of the gamma law with the scale 1."""
    return np.where(shape == 0, 0 * u, scipy.special.gammaincinv(shape, u))


def poisson_quantile(u: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Of Poisson's law."""
    return _quantile("poisson", u, mean)


def binomial_quantile(u: np.ndarray, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Of the binomial law."""
    return _quantile("binom", u, trials, chance)


def _quantile(law: str, u: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
    from scipy import stats  # it is slow to import

    found, wanted = np.full(len(u), np.nan), ~np.isnan(u)
    if wanted.any():
        found[wanted] = getattr(stats, law).ppf(u[wanted], *(each[wanted] for each in arguments))
    return found
