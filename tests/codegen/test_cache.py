import os
from concurrent.futures import ThreadPoolExecutor

from tests.helpers import python

# The smallest use of the cache: one function, with no model and no shared kernel.
SCRIPT = """
import numba
from nsemgen.codegen.cache import compile_source
_, (f,) = compile_source("def f(x): return x + {}", lambda module: [(module.f, numba.float64(numba.float64))])
print(f.ctypes(1.0), f.cache_hits)
"""


def run(folder, addend=1, **env):
    return python("-c", SCRIPT.format(addend), env={"NSEMGEN_CACHE_DIR": str(folder)} | env).stdout.strip()


def test_two_processes_at_once_leave_one_sound_entry(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert [line[:3] for line in pool.map(run, [tmp_path] * 2)] == ["2.0", "2.0"]
    assert len(os.listdir(tmp_path)) == 1
    assert (run(tmp_path), run(tmp_path, addend=2)) == ("2.0 1", "3.0 0")


def test_a_damaged_entry_is_rebuilt(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "numba")}  # which must not take the machine code elsewhere
    run(tmp_path, **env)
    (code,) = tmp_path.glob("*/__pycache__/*.nbc")
    data = code.read_bytes()
    code.write_bytes(data[:500] + bytes(500) + data[1000:])
    assert (run(tmp_path, **env), run(tmp_path, **env)) == ("2.0 0", "2.0 1")


def test_a_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache") == "2.0 0"


def test_source_is_the_same_in_every_process():
    script = (
        "from tests import models; from nsemgen.compiler import generate\n"
        "print(ascii([generate(m).source for m in (models.sir(), models.heston(), models.hodgkin_huxley())]))"
    )
    assert len({python("-c", script, env={"PYTHONHASHSEED": seed}).stdout for seed in "12"}) == 1
