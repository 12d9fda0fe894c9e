"""Reads a TOML file with the line of each key, which `tomllib` does not keep."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from feeder3ph.io.text import Text, check_size
from feeder3ph.study.faults import Faults, Key, dotted, shown
from feeder3ph.support.errors import InputError

# Room for some 50,000 DERs, and read within seconds.
MAX_STUDY_BYTES = 8 * 2**20
# The time to read a dotted key grows with the square of its parts.
MOST_KEY_PARTS = 50
_DEEP_KEY = re.compile(rf"""(?:\. *+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+') *+){{{MOST_KEY_PARTS}}}""")
TOKEN = re.compile(
    r'''#[^\n]*|"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"|\'\'\'.*?\'{3,5}|'[^']*'|[][{}=,.\n]|[^][{}=,.\s#"']+''',
    re.DOTALL,
)
HINTS = {
    r"[“”‘’„]": "use straight quotes",
    r'"[^"]*\\': "write a path with / or in single quotes",
    r"=\s*[-+]?\d+,\d": "write numbers with a decimal point and no thousands separator",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side",
    r"[=\[,]\s*(True|False|TRUE|FALSE)\b": "write true or false in lower case",
    r"=[\s\[]*+(?!true|false)([A-Za-z./]|\d+\.\d+\.)": "text needs quotes",
    r"=.*;": "separate a list's items with commas, and end a line without a semicolon",
    r"^[^=[]*$": "write key = value, or start a comment with #",
}


def parse_toml(file: Text, faults: Faults) -> dict[str, Any]:
    """The file's content. `faults` learns the line of each key."""
    check_size(file.path, len(file.content), MAX_STUDY_BYTES)
    path, text = file.path, file.content.replace("\N{NO-BREAK SPACE}", " ")
    if deep := _DEEP_KEY.search(text):
        number = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}, line {number}: a key has more than the limit of {MOST_KEY_PARTS} parts")
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its lists and tables are nested too deeply to be a study") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        number = min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[number - 1].strip()
        hint = next((f"; {hint}" for pattern, hint in HINTS.items() if re.search(pattern, line[:500])), "")
        if re.search("overwrite|twice|Duplicate", cause):
            hint = "; it is already given above"
        fault = f"{path}, line {number}: not valid TOML ({cause}): {shown(line)}{hint}"
        raise InputError(fault, *file.doubts([(number, line)])) from None
    faults.places = {key: f"{path}, line {line}" for key, line in _key_lines(text).items()}
    faults.warnings += file.doubts((line, token) for token, line in _tokens(text))
    return content


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for token in TOKEN.findall(text):
        if token[0] != "#":
            yield token, line
        line += token.count("\n")


def _key_lines(text: str) -> dict[str, int]:
    """Follows valid TOML. `nest` holds the open table and, within it, the key of each open bracket."""
    lines: dict[str, int] = {}
    entries: Counter[Key] = Counter()
    nest: list[tuple[str, Key]] = [("{", ())]
    words: list[str] = []
    key: Key | None = None  # of the value being read; None while a key or a header is
    header = 0
    for token, line in _tokens(text):
        bracket, parent = nest[-1]
        if key is None and bracket == "[" and token not in ("]", ",", "\n"):
            key = (*parent, entries[parent])
            entries[parent] += 1
            lines[dotted(key)] = line
        if token == "\n" and header:
            table: Key = tuple(words)
            lines.setdefault(dotted(table), line)
            if header == 2:
                entries[table] += 1
                table = (*table, entries[table] - 1)
                lines[dotted(table)] = line
            nest, words, header = [("{", table)], [], 0
        elif token in ("[", "{") and key is not None:
            nest.append((token, key))
            key = None
        elif token == "[":
            header += 1
        elif token in ("]", "}") and not header:
            key = nest.pop()[1]
        elif token in (",", "\n"):
            key = None
        elif token == "=":
            key, words = (*parent, *words), []
            for length in range(len(parent), len(key)):
                lines.setdefault(dotted(key[: length + 1]), line)
        elif key is None and token not in (".", "]"):
            words.append(token.strip("\"'"))
    return lines
