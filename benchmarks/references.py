"""Answers that owe nothing to nsemgen: from stationary laws, backward equations, Lyapunov equations and scipy."""

import numpy as np
from scipy import integrate, linalg, sparse


def _nodes(low, high, cells):
    return low + (np.arange(cells) + 0.5) * (high - low) / cells


def stationary(f, g, low, high, quantity, cells=400_000):
    """The mean of a quantity under the stationary law of dx = f dt + g dW, which lies between `low` and `high`."""
    x = _nodes(low, high, cells)
    variance = g(x) ** 2 + 0 * x
    exponent = integrate.cumulative_trapezoid(2 * f(x) / variance, x, initial=0)
    density = np.exp(exponent - exponent.max()) / variance
    return float((density * quantity(x)).sum() / density.sum())


def backward(f, g, low, high, x0, end, quantity=None, running=None, absorbs=(False, False), cells=4000):
    """E[quantity(x at the end) + ∫ running(x) dt], both 0 once the path is absorbed. Other ends reflect."""
    x, width = _nodes(low, high, cells), (high - low) / cells
    spread, pull = (g(x) ** 2 + 0 * x) / (2 * width**2), (f(x) + 0 * x) / (2 * width)
    down, up = spread - pull, spread + pull
    middle = -down - up
    middle[0] += down[0] * (-1 if absorbs[0] else 1)
    middle[-1] += up[-1] * (-1 if absorbs[1] else 1)
    generator = sparse.diags([down[1:], middle, up[:-1]], [-1, 0, 1], format="csc")
    first, source = (0.0 * x + (0 if each is None else each(x)) for each in (quantity, running))
    solved = integrate.solve_ivp(
        lambda t, u: generator @ u + source, (0, end), first, "BDF", jac=generator, rtol=1e-6, atol=1e-9, t_eval=[end]
    )
    return float(np.interp(x0, x, solved.y[:, -1]))


def linear_flow(slopes, time):
    """exp(slopes · time). On a stiff triangular matrix scipy 1.11 gives NaN, and the modes stand in."""
    with np.errstate(all="ignore"):
        flow = linalg.expm(slopes * time)
    if np.isfinite(flow).all():
        return flow
    rates, modes = linalg.eig(slopes)
    return (modes * np.exp(rates * time) @ linalg.inv(modes)).real


def linear_moments(slopes, noise, x0, end):
    """The mean and the covariance of dx = slopes x dt + noise dW, for stable slopes."""
    slopes, noise = np.array(slopes, float), np.array(noise, float)
    lasting, flow = linalg.solve_continuous_lyapunov(slopes, -noise @ noise.T), linear_flow(slopes, end)
    return flow @ np.array(x0, float), lasting - flow @ lasting @ flow.T


def ode(f, x0, end, method="DOP853", **options):
    """The states at the end."""
    return integrate.solve_ivp(f, (0, end), x0, method, rtol=1e-10, atol=1e-13, **options).y[:, -1]
