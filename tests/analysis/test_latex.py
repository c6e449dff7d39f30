"""What `latex()` gives must compile with amsmath alone."""

import re
import shutil
import subprocess

import pytest
import sympy as sp
from pylatexenc.latexwalker import LatexWalker
from sympy.stats import Normal

import nsemgen as ng
from benchmarks.bounded_models import MODELS, build
from nsemgen.cli import main
from nsemgen.symbolic.typesetting import latex
from tests.helpers import DIFFUSION_SCHEMES, ROOT

COMMANDS = (
    "begin end left right frac sqrt text quad in leq geq neq approx infty max min log exp sin cos tanh sum circ cdot "
    "operatorname mathit mathrm mathcal hat bar sim backslash partial Delta alpha beta gamma delta epsilon kappa "
    "lambda mu sigma tau theta varphi xi"
)
NAMES = [
    "σ",
    "σ1",
    "Δ_x",
    "k_on_1",
    "Vmax",
    "xfrak",
    "hslash",
    "é",
    "率",
    "a%b",
    r"\input{x}",
    "a^b^c",
    "{",
    "x_{0}",
    "$",
]
x = sp.Symbol("x")
r, a, s = sp.symbols("r a sigma", positive=True)
ALLEE = ng.SDE(x, r * x * (1 - x) * (x - a), s * x * (1 - x), domain={x: (0, 1)})


def assert_compiles(pieces, folder):
    for piece in pieces:
        LatexWalker(piece, tolerant_parsing=False).get_latex_nodes()
        assert piece.isascii()
        assert set(re.findall(r"\\([A-Za-z]+)", piece.replace("\\\\", " "))) <= set(COMMANDS.split())
        assert piece.count(r"\left") == piece.count(r"\right")
    if shutil.which("pdflatex"):
        body = "\n".join(rf"\[ {piece} \]" for piece in pieces)
        (folder / "page.tex").write_text(
            rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
        )
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "page.tex"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        assert run.returncode == 0, run.stdout[-1500:]


def test_the_pieces_of_one_model(tmp_path):
    certificate, solver = ng.analyze(ALLEE, assume=[a < 1]), ng.compile(ALLEE, "nsem")
    assert certificate.D.latex() == r"r \max\left(a, 1 - a\right)"
    assert all(part in certificate.latex() for part in (f"D = {certificate.D.latex()}", r"S = \sigma", "a < 1", "h_0("))
    assert r"x_{n+1} &= x_{n} + r x_{n} \left(1 - x_{n}\right) \left(- a + x_{n}\right)\,\varphi + " in solver.latex()
    assert rf"\alpha &= {certificate.D.latex()}" in solver.latex()
    things = ALLEE, certificate, certificate.D, certificate.S, solver
    assert [sp.latex(thing) for thing in things] == [thing.latex() for thing in things]
    others = [ng.compile(ALLEE, scheme).latex() for scheme in DIFFUSION_SCHEMES]
    assert_compiles([*(thing.latex() for thing in things), *others], tmp_path)


@pytest.mark.slow
def test_models_of_many_kinds(tmp_path):
    models = [build(*model[1:]) for model in MODELS[3:34:6]]
    models += [
        ng.SDE.from_file(ROOT / "examples" / "sir.toml"),
        ng.SDE.from_reactions("2 P <-> D, 0.01, off_rate"),
        ng.SDE.from_equations("dx = -x dt + dW1; dy = sin(t)^2 dt + y dW2", correlation=0.3, domain={"y": (0, None)}),
        ng.SDE(x, ng.table("rain_fall", [0, 1], [1, 2])(t := sp.Symbol("t")) - x, 1, time=t),
        ng.SDE(x, 1, 1, domain={x: (0, None)}, boundary={x: "reflect"}, events=[ng.Event(x > 2, {x: 1})]),
        ng.SDE(x, -x, 1, jumps=[ng.Jump(2, {x: Normal("size", 0, 1)})], calculus="stratonovich"),
    ]
    pieces = [each.latex() for sde in models for each in (sde, ng.analyze(sde), ng.compile(sde))]
    pieces.append(ng.analyze(build("dx = x*(1 - x) dt", (0, None)), within={"x": (0, 10)}).latex())
    assert_compiles(pieces, tmp_path)


def test_a_name_stays_a_name(tmp_path):
    shown = [latex(sp.Symbol(name) ** 2) for name in NAMES]
    assert shown[:3] == [r"\sigma^{2}", r"\sigma_{1}^{2}", r"\Delta_{x}^{2}"]
    assert len(set(shown)) == len(NAMES)
    assert_compiles(shown, tmp_path)


def test_on_the_command_line(capsys):
    path = str(ROOT / "examples" / "cir.toml")
    assert main(["check", path, "--latex"]) == 0
    assert capsys.readouterr().out == ng.analyze(ng.SDE.from_file(path)).latex() + "\n"
    with pytest.raises(SystemExit):
        main(["check", path, "--latex", "--json"])
