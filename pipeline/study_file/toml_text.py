"""TOML as people save it: any Unicode encoding, Windows line ends and Windows paths."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from pipeline.errors import StudyError
from pipeline.files import decode_text

DEEPEST = 20

_LARGEST_BYTES = 10_000_000
_MOST_VALUES = 200_000
# Comments and the other kinds of string are matched too, so that quotes inside them are skipped.
_TOKEN = re.compile(
    r"""\#[^\n]* | "{3}[\s\S]*?"{3} | '{3}[\s\S]*?'{3} | '[^'\n]*'
    | "(?P<body>(?:[^"\n\\]++ | \\\\ | \\"(?=[^"\n]*") | \\)*+)" """,
    re.VERBOSE,
)
_ONLY_ESCAPES = re.compile(r'(?:[^\\]++|\\(?:[btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}))*+')
_LONG_KEY = re.compile(rf"(?:\.[^.=,\n\[\]{{}}]*+){{{DEEPEST}}}")
_ODD = re.compile(r"[\xa0\xad\u2000-\u201f\u2028-\u202f\u2060\u2212\u3000\ufeff]")
_UNESCAPE = str.maketrans({"\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r", "\\": "/"})


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file, naming the file and the line in any error."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise StudyError(
            f"{path}: cannot read the study file ({error.strerror}). "
            "`feederworth init` prints one to start from."
        ) from None
    if len(raw) > _LARGEST_BYTES:
        raise StudyError(f"{path} is over 10 MB, so it is not a study file.")
    text = re.sub(r"\r\n?", "\n", _decode(raw, path)).rstrip("\x1a")
    _refuse_excess(text, str(path))
    try:
        return tomllib.loads(_TOKEN.sub(_keep_backslashes, text))
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1]
        cause = f"{str(error)[:200]}. {odd_character(_TOKEN.sub('', line))}".strip()
        shown = f"\n  {line.strip()[:120]}" if found else ""
        raise StudyError(f"{path} is not valid TOML: {cause}{shown}") from None


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    _refuse_excess(f"={text}" if text.startswith(("[", "{")) else "", "A value")
    try:
        return tomllib.loads("value = " + _TOKEN.sub(_keep_backslashes, text))["value"]
    except (ValueError, RecursionError):
        return text


def odd_character(text: str) -> str:
    """A sentence on the first character that only looks like a plain one, or else nothing."""
    found = _ODD.search(text)
    if not found:
        return ""
    name = unicodedata.name(found[0]).lower().replace("no-break", "non-breaking")
    return (
        f"There is a {name} (U+{ord(found[0]):04X}), as word processors and web pages write. "
        "Delete it, or type a plain one. "
    )


def _refuse_excess(text: str, origin: str) -> None:
    """The parser's time and memory grow with the square of a key's parts."""
    bare = _TOKEN.sub(lambda token: "\n" * token[0].count("\n"), text)
    if sum(map(bare.count, ",=[")) > _MOST_VALUES:
        raise StudyError(f"{origin} has more than {_MOST_VALUES:,} values, so it is not a study.")
    depth, too_deep = 0, _LONG_KEY.search(bare)
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth = depth + 1 if bracket[0] in "[{" else max(depth - 1, 0)
        if depth > DEEPEST:
            too_deep = bracket
            break
    if too_deep:
        line = bare.count("\n", 0, too_deep.start()) + 1
        raise StudyError(
            f"{origin}, line {line}: keys, tables and lists may be nested at most {DEEPEST} deep."
        )


def portable_path(text: str) -> str:
    r"""A path with single forward slashes, and two at the start of a network path.

    TOML read the `\n` of `data\new.dss` as a line end, and so the `\\` of `\\nas\new.dss` as one
    backslash. Where only some backslashes were doubled, all were kept as they were written.
    """
    was_unescaped = text.startswith("\\") and re.search(r"[\b\t\n\f\r]", text)
    path = text.translate(_UNESCAPE)
    return "/" * bool(was_unescaped or path.startswith("//")) + re.sub("//+", "/", path)


def _decode(raw: bytes, path: Path) -> str:
    text = decode_text(raw)
    if len(text) == len(raw) and not text.isascii():
        # A code page cannot be told from the bytes, but it is harmless where only comments use it.
        for number, line in enumerate(text.split("\n"), start=1):
            code = _TOKEN.sub(lambda token: "" if token[0][0] == "#" else token[0], line)
            if not code.isascii():
                raise StudyError(
                    f"{path}, line {number}: this is not UTF-8 text. {odd_character(code)}"
                    "Save it as UTF-8."
                )
    return text


def _keep_backslashes(token: re.Match[str]) -> str:
    body = token["body"]
    if body is None or _ONLY_ESCAPES.fullmatch(body):
        return token[0]
    return '"' + body.replace("\\", "\\\\") + '"'
