"""The fitted step in plain NumPy, straight from its description. It shares no code with nsemgen."""

import numpy as np
import sympy as sp
from scipy.stats import norm


def phi(alpha, h):
    return h if alpha == 0 else -np.expm1(-alpha * h) / alpha


def replacement(z, down, up):
    m, far = min(down, up), 1 if up >= down else -1
    if abs(z) <= m:
        return z
    if m == 0:
        return 0.0
    big = min(max(down, up), (1 + m * np.exp(norm.logpdf(m) - norm.logsf(m))) / m)
    deep = norm.logsf(abs(z)) < np.log(2 * m / (m + big)) + norm.logsf(m)
    return far * big if far * z > 0 and deep else -far * m


def fitted_step(sde, groups, sharing):
    """`groups` share α and γ. The states in each list of `sharing` share a replaced z."""
    states, t = sde.state, sde.time or sp.Symbol("t")
    f, g = sde.drift.subs(dict(sde.params)), (sde.diffusion * sde.mixing).subs(dict(sde.params))
    slopes = [-f[i].diff(x) for i, x in enumerate(states)]
    bends = [-sp.expand((g * g.T)[i, i]).diff(x, 2) / 2 for i, x in enumerate(states)]
    affine = [x not in slope.free_symbols for x, slope in zip(states, slopes, strict=True)]
    drift, noise, slope, bend = (sp.lambdify([t, states], sp.Matrix(e)) for e in (f, g, slopes, bends))
    low, high = np.array([[float(b) for b in sde.domain[x]] for x in states]).T

    def step(x, time, h, dW):
        time += h / 2
        fx, alpha = drift(time, x).ravel(), slope(time, x).ravel().astype(float)
        for i in range(len(x)):
            if fx[i] < 0 and low[i] > -np.inf:
                alpha[i] = max(alpha[i], -fx[i] / (x[i] - low[i]))
            if fx[i] > 0 and high[i] < np.inf:
                alpha[i] = max(alpha[i], fx[i] / (high[i] - x[i]))
            alpha[i] = alpha[i] if affine[i] else max(alpha[i], 0)
        y, c = x.copy(), np.zeros((len(x), len(dW)))
        for group in groups:
            rate, bar = alpha[group].max(), x.copy()
            y[group] += fx[group] * phi(rate, h)
            bar[group] += (y - x)[group] / (1 + np.exp(-rate * h))
            gamma = max(0, bend(time, bar).ravel()[group].max())
            c[group] = noise(time, bar)[group] * np.sqrt(phi(2 * rate + gamma, h))
        replaced = False
        for j, z in enumerate(dW / np.sqrt(h)):
            for members in sharing:
                ends = [sorted([(low[i] - y[i]) / c[i, j], (high[i] - y[i]) / c[i, j]]) for i in members if c[i, j]]
                if ends:
                    fitted = replacement(z, -0.999 * max(e[0] for e in ends), 0.999 * min(e[1] for e in ends))
                    y[members] += c[members, j] * fitted
                    replaced |= fitted != z
        return y, replaced

    return step
