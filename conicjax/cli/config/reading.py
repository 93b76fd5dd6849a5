"""From the bytes of a config, as editors really save them, to TOML's tables."""

import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from conicjax.cli.errors import ConfigError

MAX_BYTES = 2_000_000
# What pasting from a web page or a word processor leaves in place of ASCII.
_PASTED = str.maketrans("\u00a0\u2009\u202f\u3000“”‘’−", "    \"\"''-", "\u200b\ufeff")
_HINTS = {
    r'"[^"]*\\': "Write paths with forward slashes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"[=,\[]\s*[-+]?\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as in 0.5.",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point, as in 0.5.",
    r"=\s*[A-Za-z]": 'Put text in quotes, as in method = "lbfgs".',
    r"^\s*\w+ +\w+.*=": "Join the words of a key with an underscore.",
}


def _decode(data: bytes) -> tuple[list[str], list[str]]:
    """The lines, and those of them whose encoding had to be assumed."""
    # JSON's detector knows UTF-8, -16 and -32, with or without a byte-order mark.
    encoding = json.detect_encoding(data)
    if not encoding.startswith("utf-8"):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise ConfigError("", f"This is not valid {encoding} text. Save it as UTF-8.") from None
    lines, assumed = [], []
    # Line by line, as two editors may have left a file partly in each encoding.
    for line in data.removeprefix(codecs.BOM_UTF8).splitlines():
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", errors="replace"))
            assumed.append(lines[-1])
    return lines, assumed


def _syntax_error(line: str, error: Exception) -> ConfigError:
    message = f"This is not valid TOML: {error}."
    if line and line.isprintable():
        message += f"\n    {line[:100]}"
    if "overwrite" in str(error) or "twice" in str(error):
        return ConfigError("", f"{message}\nGive each key once.")
    hints = [hint for sign, hint in _HINTS.items() if re.search(sign, line.partition("#")[0])]
    return ConfigError("", "\n".join([message, *hints[:1]]))


def _parse(lines: list[str]) -> dict[str, Any]:
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            # Only a line that fails is mended, so quoted text elsewhere stays as it was typed.
            place = re.search(r"at line (\d+)", str(error))
            at = int(place[1]) - 1 if place else -1
            mended = "" if lines[at].startswith("```") else lines[at].translate(_PASTED)
            if mended == lines[at]:
                raise _syntax_error(lines[at].strip(), error) from None
            lines[at] = mended


def read_toml(path: Path, note: Callable[[str], None]) -> dict[str, Any]:
    """The tables of a file. `note` is told of any guess that could matter."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError("", f"{error.strerror}.{nearest_file(path)}") from None
    if len(data) > MAX_BYTES:
        raise ConfigError("", f"A config holds at most {MAX_BYTES:,} bytes. Keep data in a file.")
    lines, assumed = _decode(data)
    tables = _parse(lines)
    # The guess does not matter in a comment.
    guessed = re.findall(r"\w*[^\x00-\x7f]\w*", "\n".join(assumed))
    if kept := [word for word in guessed if word in str(tables)]:
        note(
            f"{path} is not UTF-8, so it is read as Windows-1252. "
            f"If {kept[0]!r} is not what you wrote, save it as UTF-8."
        )
    return tables


def nearest_file(path: Path) -> str:
    """A sentence that offers the file that a missing one may stand for, or nothing."""
    try:
        names = {p.name.lower(): p.name for p in path.parent.iterdir() if p.is_file()}
    except OSError:
        return ""
    nearest = difflib.get_close_matches(path.name.lower(), names, n=1, cutoff=0.75)
    if not nearest or names[nearest[0]] == path.name:
        return ""
    return f" Did you mean {names[nearest[0]]!r}?"
