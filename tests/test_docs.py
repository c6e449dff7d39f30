"""Every code block in the README and the manual runs, and every link and public name is in order."""

import inspect
import re
import shlex
import shutil
import subprocess
import tomllib

import pytest
import sympy as sp
from matplotlib import pyplot

import nsemgen as ng
from nsemgen.cli import main
from tests.helpers import ROOT, run_export

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_line(line):
    program, *words = shlex.split(line, comments=True)
    if program == "nsemgen":
        assert main(words) == 0
    elif program == "make":  # a dry run: `make test` would run this test again
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    else:  # test_installed.py does the installing; here the extras must exist
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert set(re.fullmatch(r'pip install "\.\[(.*)\]".*', line)[1].split(",")) <= extras.keys()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks_and_links(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("runpy.run_path", run_export)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            (tmp_path / "model.toml").write_text(code, encoding="utf-8")
            assert main(["check", "model.toml"]) == 0
        elif language == "sh":
            for line in code.splitlines():
                run_line(line)
        else:  # shown output
            assert language == "text"
            printed = capsys.readouterr().out
            assert all(line in printed for line in code.splitlines() if line != "...")
    pyplot.close("all")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in set(ng.__all__) - {"__version__"}:
        public = getattr(ng, name)
        assert public.__doc__
        assert name in reference
        for member, value in inspect.getmembers(public) if inspect.isclass(public) else ():
            if not member.startswith("_") and not issubclass(public, Exception | sp.Basic):
                assert inspect.getdoc(value) or f"{member}" in public.__doc__, f"{name}.{member}"
                assert re.search(rf"`{member}\b|\.{member}\b", reference), f"{name}.{member}"
