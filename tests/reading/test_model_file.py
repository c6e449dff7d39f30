import pytest

import nsemgen as ng
from tests import models
from tests.helpers import ROOT

SIR = (ROOT / "examples" / "sir.toml").read_text()


@pytest.fixture
def read(tmp_path):
    def write_and_read(contents):
        path = tmp_path / "model.toml"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return ng.SDE.from_file(path)

    return write_and_read


VARIANTS = {
    **{name: SIR.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "Windows-1252": SIR.replace("beta*S", "beta·S").replace("-sigma", "–sigma").encode("cp1252"),
    "CRLF": SIR.replace("\n", "\r\n"),
    "CR": SIR.replace("\n", "\r"),
    "blank lines and comments": SIR.replace("dt\n", "dt  # recovery\n\n"),
    "quoted numbers": SIR.replace("inf", '"oo"').replace("0.3", '"0.3"'),
    "curly quotes": SIR.replace('"""', "“““", 1).replace('"""', "”””"),
    "no-break spaces": SIR.replace(" ", "\u00a0"),
    "no version": SIR.replace("version = 1\n", ""),
    "backslashes": SIR.replace("-beta", "-\\beta"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(read, name):
    assert read(VARIANTS[name]) == models.sir()


def test_greek_keys_correlations_and_tables(read):
    sde = read(
        'equations = """\ndx = rain(t) dt + σ dW1\ndy = dW2\n"""\nparams = { σ = 2 }\n'
        'correlation = { "dW1, dW2" = -0.5 }\n[tables.rain]\ntimes = [0, 1]\nvalues = [3, 5]\n'
    )
    assert [(p.name, value) for p, value in sde.params.items()] == [("σ", 2)]
    assert sde.correlation[0, 1] == -0.5
    assert float(sde.drift[0].subs(sde.time, 0.5)) == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("params", "parms", "Line 9.*Did you mean 'params'"),
        ("t_span", "tspan", "Line 13.*Did you mean 't_span'"),
        ("beta = ", "betta = ", "Line 9.*Did you mean 'beta'"),
        ('gamma*I dt\n"', 'gamma*I\n"', "Line 6.*neither dt nor dW"),
        ("0.3", "0,3", "Line 9.*decimal with a point"),
        ("0.3", '"0,3"', "decimal with a point"),
        ("version = 1", "version = 2", "format version 2"),
        ("paths = 10000", "calculus = 'ito'", "above the first"),
        pytest.param("0.3", "[" * 100_000, "limit", id="brackets"),
    ],
)
def test_errors_give_the_line_and_a_suggestion(read, old, new, message):
    with pytest.raises(ng.ModelError, match=message):
        read(SIR.replace(old, new))


def test_a_huge_or_missing_file_is_refused(tmp_path):
    path = tmp_path / "huge.toml"
    with pytest.raises(ng.ModelError, match="Cannot read"):
        ng.SDE.from_file(path)
    with path.open("wb") as file:
        file.truncate(100 * 10**6)
    with pytest.raises(ng.ModelError, match="limit of 4 MB"):
        ng.SDE.from_file(path)


@pytest.mark.parametrize(
    ("line", "plain"),
    [
        (r'equations = "dx = -rate*x dt + x dW # decay\nrate = 3"', "dx = -3x dt + x dW"),
        (r'equations = "dx =\tx dt +\ttau dW"', "dx = x dt + tau dW"),
        (
            r'equations = "dx = (\theta - \beta x) dt + \nu\,\frac{x}{\rho} dW"',
            "dx = (theta - beta*x) dt + nu*x/rho dW",
        ),
        (r'equations = "dx = \\theta dt + \xi \eta dW"', "dx = theta dt + xi*eta dW"),
        (r"equations = 'dx = \tfrac12 dt + \tau dW'", "dx = dt/2 + tau dW"),
        (r'equations = "dx = \u03c3 dW"', "dx = σ dW"),
        ('equations = """\ndx &= y\\,dt \\\\\ndy &= dt \\\n + dW\n"""', "dx = y dt; dy = dt + dW"),
    ],
)
def test_a_backslash_is_latex_if_it_spells_a_command_and_else_what_toml_says(read, line, plain):
    assert read(line) == ng.SDE.from_equations(plain)


def test_an_unknown_command_is_refused_in_a_file_too(read):
    with pytest.raises(ng.ModelError, match=r"\\nabla"):
        read(r'equations = "dx = \nabla V dt"')


def test_an_inline_table_may_take_several_lines(read):
    spread = SIR.replace(
        "params = { beta = 0.5, gamma", 'params = {\n  "\\beta" = 0.5,  # it\'s "fast"\n  gamma'
    ).replace("0.3 }", "0.3,\n}")
    assert read(spread) == models.sir()
