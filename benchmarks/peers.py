"""Euler-Maruyama in what a user would pick instead. Each returns a function that gives the final (n, paths)."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from benchmarks.measure import CORES

_CHUNK = 2**13  # paths whose arrays stay in cache


def _numpy_paths(work, paths, seed):
    drift, noise = work.by_hand(np)
    generator, x = np.random.default_rng(seed), [np.full(paths, start) for start in work.x0]
    for _ in range(work.steps):
        dW = generator.standard_normal((work.channels, paths))
        dW *= math.sqrt(work.h)
        x = [old + f * work.h + g for old, f, g in zip(x, drift(x), noise(x, dW), strict=True)]
    return np.array(x)


def _on_threads(work, run_chunk):
    size = min(_CHUNK, work.paths // CORES)

    def run():
        with ThreadPoolExecutor(CORES) as pool:
            return np.hstack(list(pool.map(lambda seed: run_chunk(size, seed), range(work.paths // size))))

    return run


def numpy_loop(work):
    return lambda: _numpy_paths(work, work.paths, 0)


def numpy_threads(work):
    return _on_threads(work, lambda paths, seed: _numpy_paths(work, paths, seed))


def numba_prange(work):
    n, d, h, steps, x0 = len(work.x0), work.channels, work.h, work.steps, np.array(work.x0)
    if hasattr(work.by_hand, "coupling"):
        others, strengths = work.by_hand.coupling

        @numba.njit(inline="always")
        def advance(x, dW, change):
            for i in range(n):
                rate = 1 - x[i]
                for k in range(others.shape[1]):
                    rate -= strengths[i, k] * x[others[i, k]]
                change[i] = x[i] * (rate * h + 0.2 * dW[i])
    else:
        drift, noise = (numba.njit(function, inline="always") for function in work.by_hand(np))

        @numba.njit(inline="always")
        def advance(x, dW, change):
            f, g = drift(x), noise(x, dW)
            for i in range(n):
                change[i] = f[i] * h + g[i]

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def run(paths):
        final = np.empty((n, paths))
        for p in numba.prange(paths):
            x, dW, change = x0.copy(), np.empty(d), np.empty(n)
            for _ in range(steps):
                for j in range(d):
                    dW[j] = math.sqrt(h) * np.random.standard_normal()
                advance(x, dW, change)
                for i in range(n):
                    x[i] += change[i]
            for i in range(n):
                final[i, p] = x[i]
        return final

    return lambda: run(work.paths)


def load_jax():
    os.environ.setdefault("XLA_FLAGS", f"--xla_force_host_platform_device_count={CORES}")
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def jax_scan(work):
    jax, jnp = load_jax()
    drift, noise = work.by_hand(jnp)
    paths = work.paths // CORES

    def step(x, key):
        dW = math.sqrt(work.h) * jax.random.normal(key, (work.channels, paths))
        return [old + f * work.h + g for old, f, g in zip(x, drift(x), noise(x, dW), strict=True)], None

    @jax.pmap
    def run(key):
        start = [jnp.full(paths, value) for value in work.x0]
        return jnp.stack(jax.lax.scan(step, start, jax.random.split(key, work.steps))[0])

    return lambda: np.hstack(np.asarray(run(jax.random.split(jax.random.key(0), CORES))))


def diffrax_euler(work):
    jax, jnp = load_jax()
    import diffrax
    import lineax

    drift, noise = work.by_hand(jnp)

    def diffusion(t, y, args):
        if work.diagonal:
            return lineax.DiagonalLinearOperator(jnp.stack(noise(y, np.ones(work.channels))))
        return jnp.stack([jnp.stack(noise(y, unit)) for unit in np.eye(work.channels)], axis=1)

    def one_path(key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: jnp.stack(drift(y))),
            diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath((work.channels,), key)),
        )
        start, options = jnp.array(work.x0), {"adjoint": diffrax.ForwardMode(), "max_steps": work.steps + 1}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, work.end, work.h, start, **options).ys[-1]

    run, keys = jax.pmap(jax.vmap(one_path)), jax.random.split(jax.random.key(0), (CORES, work.paths // CORES))
    return lambda: np.vstack(np.asarray(run(keys))).T


def torchsde_euler(work):
    import torch
    import torchsde

    torch.set_num_threads(CORES)
    drift, noise = work.by_hand(torch)

    class Model(torch.nn.Module):
        sde_type, noise_type = "ito", "diagonal" if work.diagonal else "general"

        # Giving the product with dW, as torchsde allows, spares it the whole matrix.
        def f_and_g_prod(self, t, y, dW):
            x = y.T.contiguous()
            return torch.stack(list(drift(x)), dim=1), torch.stack(list(noise(x, dW.T)), dim=1)

    def run():
        start = torch.tensor(work.x0, dtype=torch.float64).repeat(work.paths, 1)
        motion = torchsde.BrownianInterval(0.0, work.end, (work.paths, work.channels), torch.float64, dt=work.h)
        with torch.no_grad():
            times = torch.tensor([0.0, work.end], dtype=torch.float64)
            return torchsde.sdeint(Model(), start, times, bm=motion, method="euler", dt=work.h)[-1].T.numpy()

    return run


def sdepy_euler(work):
    import sdepy

    drift, noise = work.by_hand(np)
    n = len(work.x0)
    # sdepy gives each equation one source of its own, and shares noise through their correlation.
    rows = np.array([noise(np.linspace(0.2, 0.4, n), unit) for unit in np.eye(work.channels)]).T
    sizes = np.linalg.norm(rows, axis=1)
    directions = rows / np.where(sizes > 0, sizes, 1)[:, None]
    correlation = directions @ directions.T + np.diag(sizes == 0)
    independent = np.allclose(correlation, np.eye(n))

    @sdepy.integrate(q=n, sources={"dt", "dw"})
    def process(t, *x):
        if independent:
            g = noise(x, np.ones(work.channels))
        else:
            g = [noise(x, direction)[i] for i, direction in enumerate(directions)]
        return tuple({"dt": f_i, "dw": g_i} for f_i, g_i in zip(drift(x), g, strict=True))

    def run_chunk(paths, seed):
        options = {"rng": np.random.default_rng(seed)} | ({} if independent else {"corr": correlation})
        result = process(x0=work.x0, paths=paths, steps=work.steps + 1, **options)(timeline=(0.0, work.end))
        return np.array([np.asarray(component)[-1] for component in result])

    return _on_threads(work, run_chunk)


PEERS = {
    "NumPy loop": numpy_loop,
    "NumPy loop, in chunks on threads": numpy_threads,
    "numba prange": numba_prange,
    "jax.lax.scan": jax_scan,
    "diffrax": diffrax_euler,
    "torchsde": torchsde_euler,
    "sdepy": sdepy_euler,
}
