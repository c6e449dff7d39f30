import gc
import os
import shutil
import signal
import tempfile
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"
# The tests compile thousands of models. codegen/test_backends.py holds numba to the same bits, and the manual and the
# examples run with the default.
os.environ.setdefault("NSEMGEN_BACKEND", "llvm")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it, and tests send it
gc.set_threshold(50_000)  # sympy's caches make each collection slow


def pytest_configure(config):
    """Start from an empty cache, shared with parallel workers and subprocesses, and leave the user's alone."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["NSEMGEN_CACHE_DIR"] = tempfile.mkdtemp(prefix="nsemgen-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if mark := item.get_closest_marker("thinned"):
            if seen[item.function] % mark.args[0]:
                item.add_marker("slow")
            seen[item.function] += 1
