"""What an exported module runs. It holds a copy of this file, and of every file that this one imports."""

import contextlib
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nsemgen.checks import read_starts
from nsemgen.codegen.entries import cached_code, key_of
from nsemgen.codegen.native.library import Function, load
from nsemgen.codegen.through_numba import code_by_numba
from nsemgen.ensemble.arguments import check_constraint, check_inside, count_paths, read_seed, whole_starts
from nsemgen.ensemble.batch import Batch, partition_for
from nsemgen.ensemble.grid import make_grid
from nsemgen.ensemble.threads import run_locally
from nsemgen.errors import warn
from nsemgen.kernels.abi.job import STAGE_SIGNATURE
from nsemgen.kernels.abi.launch import Machine
from nsemgen.kernels.abi.layout import Kernel, Layout


class Paths(NamedTuple):
    """All that a run gives."""

    t: np.ndarray  # (times,)
    x: np.ndarray  # (paths, times, n)
    observed: dict[str, np.ndarray]  # each (paths, times)
    stop_time: np.ndarray  # (paths,), with NaN for a path that never stopped


def _own_text(names: Mapping[str, Any]) -> bytes | None:
    """What the module's machine code depends on; None if it came from no file, and so cannot be cached.

    The file tells of edits by hand. The fingerprint tells if Python has run older bytecode of it.
    """
    try:
        return str(names["FINGERPRINT"]).encode() + Path(names["__file__"]).read_bytes()
    except (KeyError, OSError, TypeError):
        return None


def keep_compiled(dispatcher: Any) -> None:
    """Have numba cache a function, which it can do only for a module that can be imported by its name."""
    function = dispatcher.py_func
    with contextlib.suppress(AttributeError, KeyError, RuntimeError):  # the last: no folder can be written
        if sys.modules[function.__module__].__spec__.origin == function.__code__.co_filename:  # type: ignore[union-attr]
            dispatcher.enable_caching()


class Standalone:
    """One model with its parameters fixed. `names` holds the function and signature of each kernel."""

    def __init__(
        self,
        states: Sequence[str],
        observed: Sequence[str],
        bounds: Sequence[tuple[float, float]],
        values: Sequence[float],
        layout: Layout,
        stages: Sequence[Sequence[Callable[..., None]]],
        constraints: Sequence[tuple[str, Mapping[int, float], float]],
        counts: Mapping[int, tuple[str, float | None]],
        names: Mapping[str, Any],
    ) -> None:
        self._states, self._observed, self._bounds, self._layout = states, observed, bounds, layout
        self._values, self._constraints = np.array([values], dtype=float), constraints
        self._counts = counts

        text = _own_text(names)

        def functions(wanted: Sequence[tuple[Callable[..., None], Any]]) -> list[Function]:
            labels, make = [function.__name__ for function, _ in wanted], partial(code_by_numba, wanted)
            if text is None:
                return load(make()[0], labels)
            about = f"# From an exported solver: {', '.join(function.__qualname__ for function, _ in wanted)}\n"
            return load(cached_code(key_of(text, about.encode()), about, make), labels)

        @cache
        def compiled(kernel: Kernel) -> Any:
            return names[kernel.function] if kernel.in_python else functions([kernel.found_in(names)])[0]

        def machine(layout: Layout, stages: Sequence[Sequence[Callable[..., None]]]) -> Machine:
            made = iter(functions([(stage, STAGE_SIGNATURE) for section in stages for stage in section]))
            return Machine(layout, [[next(made) for _ in section] for section in stages], compiled)

        lock = threading.Lock()
        stiff_program = cache(lambda: machine(*names["stiff_code"]()))

        def stiff_once() -> Machine:
            with lock:
                return stiff_program()

        self._machine, self._stiff_program = cache(lambda: machine(layout, stages)), stiff_once

    def solve(
        self,
        x0: Any,
        t_span: tuple[float, float],
        h: float,
        paths: int = 1,
        seed: int | None = None,
        *,
        save_at: Any = None,
        full: bool = False,
    ) -> Paths | tuple[np.ndarray, np.ndarray]:
        """Return the times, and the states as an array (paths, times, n). The first call on a machine compiles.

        With `full`, also return the observed outputs and the stop times.
        """
        grid, starts, n = make_grid(t_span, h, save_at), read_starts(x0, self._states, paths), len(self._states)
        paths = count_paths(paths, {"x0": len(starts)} if len(starts) > 1 else {})
        for name, start, bounds in zip(self._states, starts.T, self._bounds, strict=True):
            check_inside(name, start, *bounds)
        starts = whole_starts(starts, self._counts)
        for constraint in self._constraints:
            check_constraint(starts, *constraint)
        partition = partition_for(self._layout, paths, grid.steps)
        batch = Batch(
            self._machine,
            self._layout,
            grid,
            partition,
            read_seed(seed),
            paths,
            starts,
            self._values,
            fallback=self._stiff_program,
        )
        kept = batch.room()
        for message in run_locally(batch, kept).troubles(self._states, self._layout.doubts).values():
            warn(message)

        outputs: Any = kept.outputs
        result = Paths(
            grid.times(),
            outputs[:, :n].transpose(2, 0, 1),
            {name: outputs[:, n + k].T for k, name in enumerate(self._observed)},
            np.full(paths, np.nan) if kept.stop_times is None else kept.stop_times,
        )
        return result if full else (result.t, result.x)
