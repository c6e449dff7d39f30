"""Small tools that several tests use."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nsemgen.codegen.native.library import machine_code
from nsemgen.codegen.native.translation import translate
from nsemgen.schemes import built_in

DIFFUSION_SCHEMES = [name for name, scheme in built_in().items() if not scheme.leaps]
ROOT = Path(__file__).parents[1]

allow_warnings = pytest.mark.filterwarnings("ignore::nsemgen.NsemgenWarning")


def python(*args, cwd=ROOT, env=None, check=True):
    """Run Python in a new process."""
    result = subprocess.run(
        [sys.executable, *map(str, args)], cwd=cwd, env=os.environ | (env or {}), capture_output=True, text=True
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def exported(solver, folder):
    solver.export(folder / "solver.py")
    return run_export(folder / "solver.py")


def run_export(path):
    """The names in an exported module. Our translator compiles it, since numba would take ten times as long."""
    source, names = Path(path).read_text(encoding="utf-8"), {"__name__": "exported"}
    exec(source, names)
    tree = ast.parse(source)

    by_numba = names["code_by_numba"]

    def quickly(functions):
        if any(function.__closure__ for function, _ in functions):  # the stages of a graded step
            return by_numba(functions)
        return machine_code(translate(functions, tree, "exported")), False

    names["code_by_numba"] = quickly
    return names


def assert_mean(samples, expected, errors=4.0, bias=0.0):
    """The sample mean is within some standard errors, and a stated bias, of what is expected."""
    stderr = np.std(samples, ddof=1) / np.sqrt(np.size(samples))
    assert abs(np.mean(samples) - expected) <= errors * stderr + bias, (np.mean(samples), expected, stderr)


def assert_variance(samples, expected, errors=4.0, bias=0.0):
    assert_mean((samples - np.mean(samples)) ** 2, expected, errors, bias)


def increments(paths, steps, channels, h, seed=0):
    return np.random.default_rng(seed).normal(0, np.sqrt(h), (paths, steps, channels))


def manual_names(page, blocks):
    """What the first Python blocks of a page of the manual define."""
    text, names = (ROOT / "docs" / page).read_text(encoding="utf-8"), {"__name__": "manual"}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[:blocks]:
        exec(code, names)
    return names


def with_keys_of(old, new):
    """A JSON record, less the keys that an older one lacks, at any depth."""
    return {key: with_keys_of(old[key], new[key]) for key in old} if isinstance(old, dict) else new
