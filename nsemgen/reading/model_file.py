"""Model files: TOML or SBML, in the encodings and spellings in which people save it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import tomli

from nsemgen.errors import ModelError, suggestion
from nsemgen.files import PathLike, decode
from nsemgen.reading import commands
from nsemgen.reading.array_files import read_array
from nsemgen.reading.equations import KEYWORDS, read_equations
from nsemgen.reading.keywords import read_number
from nsemgen.reading.latex import standard_name
from nsemgen.reading.network import View
from nsemgen.reading.reactions import read_reactions
from nsemgen.reading.sbml.model import read_sbml
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.table import table
from nsemgen.symbolic.transitions import EVENT_OPTIONS, Event, Jump

T = TypeVar("T")

FORMAT_VERSION = 1
MOST_BYTES, MOST_SBML_BYTES = 4_000_000, 50_000_000
_KEYWORDS = [key for key in KEYWORDS if key != "x0"]  # a file has its start under [run]
_KEYS = ("version", "equations", "reactions", *View._fields, *_KEYWORDS, "tables", "run", "fit")
_TRANSITION_KEYS = {
    "jumps": ("rate", "changes", "name"),
    "events": ("condition", "values", "name", "priority", *EVENT_OPTIONS),
}
_RUN_KEYS = (
    "x0",
    "t_span",
    "h",
    "paths",
    "seed",
    "save_at",
    "scheme",
    "adapt",
    "tolerance",
    "backend",
    "verify",
    "only",
)
_FIT_KEYS: tuple[str, ...] = ("measure", "start", "times", "params", "x0", "t0", "group", "time_unit", "method")
_FIT_KEYS += ("particles", "seed", "accumulate", "covariates", "doses", "scheme", "priors", "draws", "chains")
_TABLE_KEYS = ("times", "values", "kind")
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\u00a0\u2009\u202f", '"""\'\'--   ', "\ufeff\u200b\x1a")
# What TOML is made of: strings with escapes, strings without, comments, and keys without quotes.
_PIECE = re.compile(
    r'(?P<basic>"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?)'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+|(?P<key>\w[\w']*+(?=[ \t]*+=))|\w++",
    re.DOTALL,
)
_XML_START = re.compile(rb"[\xef\xbb\xbf\xff\xfe\s]*+(?:(?:```|~~~)[^\n\r]*+\s*+)?<")
_FENCE = re.compile(r"\s*+(`{3,}+|~{3,}+)[\w \t-]*+")
_ESCAPE = re.compile(r'\\(?:[btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')


@dataclass(frozen=True)
class ModelFile:
    """A file that is valid TOML with known keys."""

    path: Path
    lines: list[str]
    contents: dict[str, Any]

    def build(self, make: Callable[..., T], params: Mapping[str, Any] | None = None, **view: Any) -> T:
        """Call `make` with the arguments of `SDE`. `params` and the fields of a `View` override the file's."""
        try:
            keywords = {key: self.contents[key] for key in _KEYWORDS if key in self.contents}
            keywords |= {key: self._transitions(key) for key in _TRANSITION_KEYS if key in keywords}
            if "indices" in keywords:
                keywords["params"] = {k: self._array(v) for k, v in self._section("params").items()}
            if params:
                own_values = keywords["params"] if self._section("params") else {}
                keywords["params"] = {standard_name(k): v for k, v in own_values.items()} | dict(params)
            if isinstance(keywords.get("correlation"), dict):
                pairs = keywords["correlation"].items()
                keywords["correlation"] = {tuple(re.split(r"[\s,]+", key.strip())): value for key, value in pairs}
            tables = [self._table(name, entry) for name, entry in self._section("tables").items()]
            if view.pop("concentrations", False):
                raise ModelError("Only an SBML file has compartments, and so concentrations.")
            own = {key: self.contents[key] for key in View._fields if key in self.contents}
            own = own | {"langevin": False, "deterministic": False} if view.keys() - {"molecules"} else own
            chosen = View.read(**{k: read_number(v, k) if k == "molecules" else v for k, v in (own | view).items()})
            if "reactions" in self.contents:
                line = self._first_line_of("reactions")
                return make(**read_reactions(self.contents["reactions"], chosen, tables, keywords, line))
            if any(chosen):
                raise ModelError(
                    "Only reactions have a Langevin equation, rate equations or molecules, and this file has equations."
                )
            return make(
                **read_equations(self.contents["equations"], tables, keywords, self._first_line_of("equations"))
            )
        except ModelError as error:
            raise ModelError(f"{self.path}: {self._located(str(error))}") from None

    def _array(self, value: Any) -> Any:
        """The name of a CSV file, which lies beside the model file, stands for its numbers."""
        is_file = isinstance(value, str) and value.lower().endswith((".csv", ".tsv", ".txt"))
        return read_array(self.path.parent / value) if is_file else value

    def run_settings(self) -> dict[str, Any]:
        """The `[run]` table, with numbers in quotes read as numbers."""
        settings = dict(self._section("run"))
        if isinstance(settings.get("x0"), dict):
            settings["x0"] = {standard_name(name): value for name, value in settings["x0"].items()}
        kept = {}
        if "indices" in self.contents and isinstance(settings.get("x0"), dict):  # a start may hold the indices
            kept["x0"] = {name: self._array(value) for name, value in settings.pop("x0").items()}
        return {key: read_setting(value, key) for key, value in settings.items()} | kept

    def fit_settings(self) -> dict[str, Any]:
        """The `[fit]` table, as the keywords of `nsemgen.fit`; or if it has priors, of `nsemgen.posterior`."""
        settings = dict(self._section("fit"))
        needed = ("measure", "times") if "priors" in settings else ("measure", "start", "times")
        if missing := [key for key in needed if key not in settings]:
            raise ModelError(f"{self.path} does not give {', '.join(missing)}. Add them in a [fit] table.")
        if "priors" not in settings and (unused := sorted(settings.keys() & {"draws", "chains"})):
            raise ModelError(
                f"{self.path} gives {unused[0]}, which only a posterior has. Add priors to its [fit] table."
            )
        for key in (key for key in ("start", "params", "x0", "priors") if isinstance(settings.get(key), dict)):
            settings[key] = {standard_name(name): value for name, value in settings[key].items()}
        numbers = ("start", "params", "particles", "seed", "draws", "chains")
        return {key: read_number(value, key) if key in numbers else value for key, value in settings.items()}

    def check_keys(self, given: Collection[str], known: Collection[str]) -> None:
        """Refuse a key that is not one of the `known`."""
        for key in given:
            if key not in known:
                advice = "Move it above the first [table]." if key in _KEYS else suggestion(key, known)
                advice = "Move it under [fit]." if key in _FIT_KEYS and key not in _KEYS else advice
                advice = "Move it under [run]." if key in _RUN_KEYS else advice
                raise ModelError(self._located(f"Unknown key {key!r} here. {advice}"))

    def _section(self, key: str) -> dict[str, Any]:
        section = self.contents.get(key, {})
        if not isinstance(section, dict):
            raise ModelError(f"{key!r} must be a table: start it with [{key}].")
        return section

    def _transitions(self, key: str) -> list[Jump | Event]:
        entries, keys = self.contents[key], _TRANSITION_KEYS[key]
        for entry in entries if isinstance(entries, list) else [None]:
            if not isinstance(entry, Mapping) or not set(keys[:2]) <= entry.keys():
                raise ModelError(f"Start each of the {key!r} with [[{key}]], and give it {keys[0]} and {keys[1]}.")
            self.check_keys(entry, keys)
        return [(Jump if key == "jumps" else Event)(**entry) for entry in entries]

    def _table(self, name: str, entry: Any) -> Any:
        if not isinstance(entry, Mapping) or not {"times", "values"} <= entry.keys():
            raise ModelError(f"The table {name!r} needs times and values.")
        self.check_keys(entry, _TABLE_KEYS)
        times, values = (read_number(entry[key], f"The table {name!r}") for key in ("times", "values"))
        return table(name, times, values, entry.get("kind", "linear"))

    def _find_key(self, key: str) -> Token | None:
        pattern = re.compile(rf"""(?:^|[\[{{,.])\s*["']?({re.escape(key)})["']?\s*[=\]]""")
        for number, line in enumerate(self.lines, 1):
            if key in line and (match := pattern.search(line)):
                return Token("name", key, number, match.start(1), match.end(1), line)
        return None

    def _first_line_of(self, name: str) -> int:
        key = self._find_key(name)
        return 1 if key is None else key.line + key.source.rstrip().endswith(('"""', "'''"))

    def _located(self, message: str) -> str:
        """The message with the line of the first key that it quotes, if it has no line yet."""
        quoted = None if message.startswith("Line ") else re.search(r"'([^']+)'", message)
        key = quoted and self._find_key(quoted[1])
        return str(key.error(message)) if key else message


@dataclass(frozen=True)
class SbmlFile:
    """A file in XML."""

    path: Path
    text: str

    def build(
        self, make: Callable[..., T], params: Mapping[str, Any] | None = None, concentrations: bool = False, **view: Any
    ) -> T:
        """Call `make` with the arguments of `SDE`. `params` overrides the file's values; the rest make a `View`."""
        try:
            return make(**read_sbml(self.text, View.read(**view), params or {}, concentrations))
        except ModelError as error:
            raise ModelError(f"{self.path}: {error}") from None

    def run_settings(self) -> dict[str, Any]:
        """SBML says nothing of a run."""
        return {}

    def fit_settings(self) -> dict[str, Any]:
        """Nor of a fit."""
        raise ModelError(f"{self.path} is SBML, which has no [fit] table. Call nsemgen.fit from Python.")


def read_setting(value: Any, key: str) -> Any:
    """One setting of a run, with numbers in quotes read as numbers."""
    if key == "h" and isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    return value if key in ("scheme", "backend", "only") else read_number(value, key)


def read_model_file(path: PathLike, must_be_sbml: bool = False) -> ModelFile | SbmlFile:
    """Read a file in SBML, or else in TOML, whose keys and version are checked."""
    path = Path(path)
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(MOST_BYTES + 1)
            is_sbml = must_be_sbml or bool(_XML_START.match(data[:400].replace(b"\0", b"")))
            data += file.read(MOST_SBML_BYTES - MOST_BYTES) if is_sbml else b""
        if len(data) > (limit := MOST_SBML_BYTES if is_sbml else MOST_BYTES):
            raise ModelError(f"The file is larger than the limit of {limit // 10**6} MB.")
        if is_sbml:
            return SbmlFile(path, "\n".join(_unfenced(decode(data).lstrip("\ufeff").rstrip("\0\x1a"))).lstrip())
        lines = _unfenced(decode(data).translate(_TYPOGRAPHY))
        model = ModelFile(path, lines, _parse(lines))
        version = model.contents.get("version", FORMAT_VERSION)
        if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
            raise ModelError(
                f"The file is in format version {version!r}; this nsemgen reads {FORMAT_VERSION}. Upgrade it."
            )
        model.check_keys(model.contents, _KEYS)
        model.check_keys(model._section("run"), _RUN_KEYS)
        model.check_keys(model._section("fit"), _FIT_KEYS)
        if {"equations", "reactions"} <= model.contents.keys():
            raise ModelError("The file has both equations and reactions. Keep one; [[jumps]] go with either.")
        if not {"equations", "reactions"} & model.contents.keys():
            raise ModelError('There are no equations. Start the file with equations = "dx = -x dt + x dW".')
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    return model


def _unfenced(text: str) -> list[str]:
    """The lines. Where they hold a Markdown fence, those outside it are left blank, so that each keeps its number."""
    lines = re.split(r"\r*\n|\r", text)
    fences = [k for k, line in enumerate(lines) if _FENCE.fullmatch(line)]
    if not fences or any(re.match(r"\s*+(<|\[\w+\]\s*$|[\w\"']++\s*+=)", line) for line in lines[: fences[0]]):
        return lines  # the model has begun, so the fence is a part of its text
    if len(fences) > 2:
        raise ModelError(f"Line {fences[2] + 1} opens a second Markdown fence. Keep only the one with the model.")
    first, last = (*fences, len(lines))[:2]
    return [line if first < k < last else "" for k, line in enumerate(lines)]


def _with_latex_kept(line: str) -> str:
    r"""A line of a TOML string in double quotes, with the backslashes of LaTeX escaped: \theta is not a tab."""

    def mend(match: re.Match[str]) -> str:
        word = match[1]
        is_escape = word not in commands.KNOWN and _ESCAPE.match(line, match.start()) is not None
        return match[0] if is_escape else "\\" + match[0]

    # A backslash that ends a line joins two in TOML. Here the next says for itself whether it goes on.
    return re.sub(r"\\([a-zA-Z]+|.|$)", mend, line)


def _mended(lines: list[str]) -> list[str]:
    """TOML wants quotes round a key such as σ, and would misread LaTeX. People expect neither."""

    def mend(match: re.Match[str]) -> str:
        if match["key"]:
            return match["key"] if match["key"].isascii() else f'"{match["key"]}"'
        return "\n".join(map(_with_latex_kept, match[0].split("\n"))) if match["basic"] else match[0]

    return _PIECE.sub(mend, "\n".join(lines)).split("\n")


def _parse(lines: list[str]) -> dict[str, Any]:
    mended = _mended(lines)
    try:
        return tomli.loads("\n".join(mended))
    except (RecursionError, ValueError) as error:
        if isinstance(error, RecursionError):
            raise ModelError("Brackets nest deeper than the limit of a few hundred.") from None
        place = re.search(r" \(at line (\d+), column (\d+)\)", str(error))
        if place is None:
            raise ModelError(f"The file is not valid TOML: {error}.") from None
        number, column = int(place[1]), int(place[2]) - 1
        line = mended[number - 1]
        advice = "Put text, such as a formula or a name, in quotes."
        if re.search(r"\d,\d", line):
            advice = "Write a decimal with a point, as 0.5, not a comma."
        elif re.search(r"(?<!\d)\.\d|\d\.(?!\d)", line):
            advice = "A number needs a digit on each side of its point, as in 0.5."
        token = Token("sign", "", number, column, column, line)
        raise token.error(f"Not valid TOML: {str(error)[: place.start()]}. {advice}") from None
