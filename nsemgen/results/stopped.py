"""A summary of the stop times of a run."""

from typing import NamedTuple


class Stopped(NamedTuple):
    """The share of paths that stopped, and the mean and variance of their stop times."""

    share: float
    mean: float
    var: float
