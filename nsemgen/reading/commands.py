"""The LaTeX commands that model text may hold. Any other is refused by name."""


def _words(text: str) -> set[str]:
    return set(text.split())


_GREEK = _words("gamma delta theta lambda xi pi sigma upsilon phi psi omega")
LETTERS = (
    _GREEK
    | {name.title() for name in _GREEK}
    | _words("alpha beta epsilon zeta eta iota kappa mu nu omicron rho tau chi ell hbar")
    | _words("varepsilon vartheta varkappa varpi varrho varsigma varphi")
)
# Each adds to a name what sympy prints as that accent: \bar{x} is xbar.
ACCENTS = {name: name for name in ("bar", "hat", "tilde", "check", "breve")}
ACCENTS |= {"overline": "bar", "widehat": "hat", "widetilde": "tilde", "mathcal": "cal", "mathscr": "scr"}
FONTS = _words("mathrm mathit mathsf mathtt text textrm textit textnormal mbox operatorname")
FUNCTION_COMMANDS = _words("exp ln log sin cos tan cot sec csc sinh cosh tanh coth arcsin arccos arctan min max")
SIGNS = {
    **dict.fromkeys(("cdot", "times", "ast"), "*"),
    **dict.fromkeys(("frac", "dfrac", "tfrac", "cfrac"), "\\frac"),
    **dict.fromkeys(("le", "leq", "leqslant"), "<="),
    **dict.fromkeys(("ge", "geq", "geqslant"), ">="),
    **{"div": "/", "circ": "∘", "sqrt": "\\sqrt", "lt": "<", "gt": ">", "vert": "|", "lvert": "⟦", "rvert": "⟧"},
    **{"{": "(", "}": ")", "lbrace": "(", "rbrace": ")", "lbrack": "[", "rbrack": "]"},
    **{"lfloor": "⌊", "rfloor": "⌋", "lceil": "⌈", "rceil": "⌉"},
}
OPENING = _words("left mleft bigl Bigl biggl Biggl")
CLOSING = _words("right mright bigr Bigr biggr Biggr")
IGNORED = _words(", ; : ! > big Big bigg Bigg displaystyle textstyle nonumber notag thinspace enspace") | {" "}
WIDE_SPACES = _words("quad qquad")
DELIMITERS = _words("( ) [ ]")
ENVIRONMENTS = _words("align aligned alignat equation eqnarray gather gathered split multline displaymath cases dcases")
ACCEPTED = {
    *LETTERS, *ACCENTS, *FONTS, *FUNCTION_COMMANDS, *SIGNS, *OPENING, *CLOSING, *IGNORED, *WIDE_SPACES,
    *_words("begin end dot dd rm prime tag label"),
}  # fmt: skip

_INTEGRAL = "Write the equation with differentials: dx = ... dt + ... dW."
_VECTOR = "Write one equation for each component."
ADVICE = {
    **dict.fromkeys(("int", "partial"), _INTEGRAL),
    **dict.fromkeys(("sum", "prod", "ldots", "cdots", "dots"), "Write out each term."),
    **dict.fromkeys(("mathbf", "boldsymbol", "bm", "bf", "vec", "nabla", "top"), _VECTOR),
    **dict.fromkeys(("langle", "rangle"), "Give a correlation with the keyword correlation."),
    "ddot": "Write two equations of the first order: dx = v dt, and dv = ....",
    **dict.fromkeys(("tag", "label"), "Put its text, with no further braces, in one pair of braces."),
    "infty": "Only a bound can be infinite.",
    "star": "Write a starred name as x_star.",
}
# These are refused too, but a model file must not take their first letters for an escape of TOML's.
KNOWN = ACCEPTED | ADVICE.keys() | _words(
    "backslash because binom bigcup bigcap bmod bot boxed bullet flat forall frak natural ne neg neq newline ni "
    "not notin rightarrow rightleftharpoons textbf therefore to triangle triangleq underline underbrace"
)  # fmt: skip
