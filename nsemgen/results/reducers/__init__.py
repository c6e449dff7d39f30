"""Statistics that stream. Each is one file with a `Reducer`, and is named in `KEEPS`."""

from nsemgen.results.reducers.base import Reducer
from nsemgen.results.reducers.moments import Moments
from nsemgen.results.reducers.quantiles import Quantiles

# What each value of `keep` reduces the paths to. With no reducer, the paths themselves are kept.
KEEPS: dict[str, tuple[type[Reducer], ...]] = {"paths": (), "stats": (Moments,), "quantiles": (Moments, Quantiles)}
