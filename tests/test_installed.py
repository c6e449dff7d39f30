import shutil
import subprocess

import pytest

from tests.helpers import ROOT, python

SCRIPT = """
import nsemgen as ng
sde = ng.SDE.from_equations("dx = -x dt", domain={"x": (0, None)})
print(ng.__file__, round(ng.compile(sde).solve(1, (0, 1), h=0.5)["x"][0, -1], 6))
"""


def wheel(source):
    python("-m", "hatchling", "build", "--target", "wheel", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], ["commit", "-m", "Copy the project"]):
        subprocess.run(["git", *identity, *words], cwd=source, check=True, capture_output=True)
    return f"git+{source.as_uri()}"


@pytest.mark.thinned(2)
@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_finds_its_templates_and_solves(package, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("nsemgen", "templates"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", site, package(source))
    shutil.rmtree(source)

    output = python("-c", SCRIPT, cwd=tmp_path, env={"PYTHONPATH": str(site)}).stdout
    assert output.strip() == f"{site / 'nsemgen' / '__init__.py'} 0.367879"
    assert (site / "nsemgen" / "py.typed").exists()
    if package is wheel:
        demo = python(ROOT / "examples" / "decay.py", cwd=tmp_path, env={"PYTHONPATH": str(site)}).stdout
        assert "Verdict: invariant" in demo
        assert "paths that left" in demo
