"""The errors and warnings that users see, and helpers for wording them."""

import contextlib
import difflib
import inspect
import math
import os
import warnings
from collections.abc import Iterable
from typing import Any

# Our own code is the package's folder or, in an exported module, this one file.
_OWN_CODE = os.path.dirname(__file__) + os.sep if __name__ == "nsemgen.errors" else inspect.getfile(lambda: None)
OTHER_VIEWS = "For large numbers, use the Langevin equation (langevin=True) or the rate equations (deterministic=True)."
LEAPS = 'The scheme "tau_leap" takes many jumps at once, at a cost that does not grow with the counts.'
TOO_LARGE_TO_COUNT = (
    f"A count has passed 2^53, beyond which floats skip whole numbers. Shorten t_span, or stop sooner. {OTHER_VIEWS}"
)


class ModelError(ValueError):
    """A mistake in a model, or in an argument that goes with it."""


class NotInvariantError(ModelError):
    """The model can leave its box. `certificate`, a `Certificate`, says where."""

    def __init__(self, message: str, certificate: Any = None) -> None:
        super().__init__(message)
        self.certificate = certificate


class NsemgenWarning(UserWarning):
    """A result may not be what it seems: paths left the box, say, or a guarantee is void."""


def warn(message: str) -> None:
    """Issue an `NsemgenWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((_OWN_CODE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NsemgenWarning, stacklevel=level)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them."""
    names = list(known)
    by_lower_case = {other.lower(): other for other in names}
    nearest = difflib.get_close_matches(name.lower()[:100], by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else '.'}"


def percent(share: float) -> str:
    """A share to two digits, with no exponent."""
    digits = 1 - math.floor(math.log10(100 * share)) if 0 < share < math.inf else 0
    return f"{100 * share:,.{max(digits, 0)}f}%".replace(".0%", "%")
