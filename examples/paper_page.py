"""From the equations of a model to a page of a paper: its conditions, D, S, φ, h₀, its scheme, and its convergence."""

from pathlib import Path

import sympy as sp

import nsemgen as ng

PAGE = r"""\documentclass{article}
\usepackage{amsmath, graphicx}
\begin{document}
A population with a strong Allee effect follows
\[ MODEL \]
Its faces, the bounds and the safe step are
\[ CERTIFICATE \]
The nonstandard Euler-Maruyama scheme for it is
\[ SCHEME \]
For $r = 4$, $a = 0.3$ and $\sigma = 0.5$, one step of up to $h_0 = STEP$ leaves the box with a chance under 1\%.
\begin{center}\includegraphics[width=\linewidth]{allee_convergence.png}\end{center}
\end{document}
"""


def main(paths=20_000):
    x = sp.Symbol("x")
    r, a, sigma = sp.symbols("r a sigma", positive=True)
    sde = ng.SDE(x, r * x * (1 - x) * (x - a), sigma * x * (1 - x), domain={x: (0, 1)})
    certificate, values = ng.analyze(sde, assume=[a < 1]), {r: 4, a: 0.3, sigma: 0.5}
    print(certificate)

    step = float(certificate.h0_formula(0.01).subs(values))
    assert abs(step / ng.analyze(sde, values).h0(0.01) - 1) < 1e-9
    study = ng.convergence(sde, 0.4, (0, 1), schemes=["nsem", "matched"], params=values, paths=paths, seed=1)
    study.plot().figure.savefig("allee_convergence.png", dpi=150)

    parts = {"MODEL": sde.latex(), "CERTIFICATE": certificate.latex(), "SCHEME": ng.compile(sde, "nsem").latex()}
    page = PAGE.replace("STEP", f"{step:.3g}")
    for name, part in parts.items():
        page = page.replace(name, part)
    Path("allee.tex").write_text(page, encoding="utf-8")
    print("\nWrote allee.tex and allee_convergence.png")


if __name__ == "__main__":
    main()
