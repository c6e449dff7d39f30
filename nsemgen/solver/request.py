"""What a user asks of a solver, as they gave it."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import sympy as sp
from numpy.typing import ArrayLike

from nsemgen.results.solution import Solution


@dataclass(slots=True, kw_only=True)
class Request:
    """The arguments of `Solver.solve`, which documents them. Nothing here has been checked."""

    x0: ArrayLike | Mapping[str | sp.Symbol, ArrayLike] | Solution
    t_span: tuple[float, float]
    h: float | str | None = None
    paths: int = 1
    seed: int | None = None
    params: Mapping[Any, ArrayLike] | None = None
    save_at: ArrayLike | None = None
    keep: str = "paths"
    dW: ArrayLike | None = None
    threads: int | None = None
    executor: Executor | None = None  # or a Dask client
    progress: bool | None = None
    verify: bool | None = None
    history: Any = None
    only: Any = None
    may_choose: bool = True  # whether another program than the scheme's own may run
    is_mixture: bool = False  # see `Batch`
    must_reach_times: bool = False  # whether the time of each `at` must come within the run
