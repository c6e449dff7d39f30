"""Peers for the time to a right answer. Each is `sample(steps, seed)`: the quantity on some paths, from both cores.

An adaptive solver takes the tolerance 1/steps in place of a number of steps.
"""

import contextlib
import math
import tempfile
import warnings
from dataclasses import replace

import numba
import numpy as np

from benchmarks import peers
from benchmarks.measure import CORES


def euler_by_us(question):
    """The bias of every Euler loop is that of our "em", which finds it soonest."""
    solver, work = question.solver("em"), question.part

    def sample(steps, seed):
        return work.solve(solver, h=work.end / steps, paths=2**14, seed=seed)["quantity"][:, -1]

    return sample


def euler_loops(question, steps):
    """Runs of the three hand-written loops, with the paths that each takes."""
    paths = 2 ** max(10, min(14, round(math.log2(4e7 / steps / len(question.work.x0)))))
    work = replace(question.part, h=question.part.end / steps, steps=steps, paths=paths)
    names = ("NumPy loop, in chunks on threads", "numba prange", "jax.lax.scan")
    return {f"Euler, {name.split(',')[0]}": peers.PEERS[name](work) for name in names}, paths


def numba_escape(question):
    """Euler's steps, until the first that ends past the barrier."""
    drift, noise = (numba.njit(function, inline="always") for function in question.work.by_hand(np))
    start, barrier, end = question.work.x0[0], question.barrier, question.work.end

    @numba.njit(parallel=True, fastmath=True)
    def sample(steps, seed):
        times, h = np.empty(4096), end / steps
        for p in numba.prange(len(times)):
            x, taken = start, 0
            while x < barrier and taken < steps:
                x += drift((x,))[0] * h + noise((x,), (math.sqrt(h) * np.random.standard_normal(),))[0]
                taken += 1
            times[p] = taken * h
        return times

    return sample


def with_diffrax(question, name, is_adaptive=False):
    """These solvers take Stratonovich's form, which JAX derives."""
    jax, jnp = peers.load_jax()
    import diffrax
    import lineax

    work = question.part
    (drift, noise), solver, channels = work.by_hand(jnp), getattr(diffrax, name)(), work.channels
    paths = 16 if is_adaptive else 1024 if len(work.x0) > 4 or question.barrier else 4096

    def column(y, weights):
        return jnp.stack(noise(y, weights))

    def pull(t, y, args):
        units = [np.ones(channels)] if work.diagonal else np.eye(channels)
        bends = (jax.jvp(lambda z, u=u: column(z, u), (y,), (column(y, u),))[1] for u in units)
        return jnp.stack(drift(y)) - (0 if question.is_additive else jnp.nan_to_num(sum(bends), posinf=0, neginf=0) / 2)

    def diffusion(t, y, args):
        y = jnp.array(work.x0) if question.is_additive else y  # ShARK wants to see that it is constant
        if work.diagonal:
            return lineax.DiagonalLinearOperator(column(y, np.ones(channels)))
        return jnp.stack([column(y, unit) for unit in np.eye(channels)], axis=1)

    def one_path(key, steps):
        area = diffrax.BrownianIncrement if name == "Heun" else diffrax.SpaceTimeLevyArea
        options, first = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}, work.end / steps
        motion = diffrax.UnsafeBrownianPath((channels,), key, area)
        if is_adaptive:
            motion = diffrax.VirtualBrownianTree(0, work.end, work.end / 2**16, (channels,), key, area)
            tuning = {"pcoeff": 0.1, "icoeff": 0.3, "dtmin": work.end / 2**15, "force_dtmin": True}
            options["stepsize_controller"] = diffrax.PIDController(1 / steps, 0.01 / steps, **tuning)
            first, options["max_steps"] = work.end / 1000, 2000
        if question.barrier:
            options["event"] = diffrax.Event(lambda t, y, args, **_: y[0] >= question.barrier)
        terms = diffrax.MultiTerm(diffrax.ODETerm(pull), diffrax.ControlTerm(diffusion, motion))
        found = diffrax.diffeqsolve(terms, solver, 0.0, work.end, first, jnp.array(work.x0), **options)
        value = found.ts[-1] if question.barrier else question.quantity(found.ys[-1], jnp.maximum)
        return jnp.where(found.result == diffrax.RESULTS.max_steps_reached, jnp.nan, value)

    run = jax.pmap(jax.vmap(one_path, (0, None)), in_axes=(0, None))

    def sample(steps, seed):
        return np.asarray(run(jax.random.split(jax.random.key(seed), (CORES, paths // CORES)), float(steps))).ravel()

    return sample


def with_jitcsde(question):
    """It runs on one core, and is credited with all. It looks for a barrier once in each unit of time."""
    import jitcsde
    import symengine

    work = question.part
    (drift, noise), states = work.by_hand(symengine), [jitcsde.y(i) for i in range(len(work.x0))]
    model = jitcsde.jitcsde(list(drift(states)), list(noise(states, [1] * work.channels)), verbose=False)
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        warnings.simplefilter("ignore")
        model.compile_C(simplify=False)

    def one_path(steps, seed):
        model.set_seed(seed)
        model.set_initial_value(np.array(work.x0), 0.0)
        model.set_integration_parameters(
            atol=0.01 / steps, rtol=1 / steps, first_step=work.end / 100, max_step=work.end
        )
        if question.barrier:
            return next((t for t in range(1, int(work.end)) if model.integrate(t)[0] >= question.barrier), work.end)
        return question.quantity(model.integrate(work.end), max)

    def sample(steps, seed):
        try:
            return np.array([one_path(steps, 64 * seed + k) for k in range(64)])
        except jitcsde.UnsuccessfulIntegration:
            return np.full(64, np.nan)

    sample.cores = 1
    return sample
