"""Every code block in the README and the manual runs, and every link and public name is in order."""

import ast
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

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {"jumps", "tutorial", "estimates", "sbml", "large-runs", "stiff", "forecasts", "boundaries", "indices"}
CASES = [pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES]
NUMBER = r"-?\d+(?:\.\d+)?"


def run_line(line):
    program, *words = shlex.split(line, comments=True)
    if program == "nsemgen":
        assert main(words) == 0
    elif program == "make":  # a dry run: `make test` would run this test again
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    else:  # test_installed.py does the installing; here the extras must exist
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert set(re.fullmatch(r'pip install "\.\[(.*)\]".*', line)[1].split(",")) <= extras.keys()


def assert_comment_holds(comment, printed):
    """Each number in it was printed, to its last digit; or to 5% if it follows "about"."""
    shown = [float(number) for number in re.findall(NUMBER + r"(?:e[-+]?\d+)?", printed)]
    for about, number in re.findall(rf"(about )?({NUMBER})", comment):
        digit = 10.0 ** -len(number.partition(".")[2])
        slack = max(digit * (1 if "." in number else 0.5), 0.05 * abs(float(number)) * bool(about))
        assert any(abs(value - float(number)) <= slack for value in shown), (comment, printed)


def run_python(code, page, namespace, capsys):
    """What it prints."""
    outputs, lines = [], code.splitlines()
    for statement in ast.parse(code).body:
        exec(compile(ast.Module([statement], []), page.name, "exec"), namespace)
        outputs.append(capsys.readouterr().out)
        source = "\n".join(lines[statement.lineno - 1 : statement.end_lineno])
        for comment in re.findall(r"print\(.*\)  # (.*)", source):
            assert_comment_holds(comment, outputs[-1])
    return "".join(outputs)


def test_a_wrong_comment_is_caught():
    assert_comment_holds("about 630, and -0.25", "[641.2 -0.2531]")
    with pytest.raises(AssertionError):
        assert_comment_holds("630", "[641.2 -0.2531]")


@pytest.mark.parametrize("page", CASES, ids=lambda path: path.name)
def test_code_blocks_and_links(page, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("NSEMGEN_BACKEND")  # as users get it
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("runpy.run_path", run_export)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    printed = ""
    for language, code in re.findall(r"^```(\S*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            printed += run_python(code, page, namespace, capsys)
        elif language == "toml":
            (tmp_path / "model.toml").write_text(code, encoding="utf-8")
            assert main(["check", "model.toml"]) == 0
        elif language == "sh":
            for line in code.splitlines():
                run_line(line)
        elif language not in ("{eval-rst}", "{toctree}"):  # shown output
            assert language == "text"
            assert all(line in printed for line in code.splitlines() if line != "...")
            printed = ""
    pyplot.close("all")
    for target in re.findall(r"\]\((?!https?:)([^)# ]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in set(ng.__all__) - {"__version__"}:
        public = getattr(ng, name)
        assert public.__doc__
        assert f":: nsemgen.{name}\n" in reference
        for member, value in inspect.getmembers(public) if inspect.isclass(public) else ():
            if not member.startswith("_") and not issubclass(public, Exception | sp.Basic):
                assert inspect.getdoc(value) or f"{member}" in public.__doc__, f"{name}.{member}"
