"""The OpenDSS script language: lines of `name=value` or positional parameters."""

import re
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from typing import NamedTuple

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_BARE = r"(?:[^ \t,=!/]|/(?!/))*"
# As in the engine, quotes do not nest, and the end of the line closes an open one.
_TOKEN = re.compile(rf"""[ \t]*("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{{[^}}]*\}}?|{_BARE})[ \t]*([,=]?)""")


class ScriptError(Exception):
    """A fault in one command. Whoever knows its file and line adds them."""


class Parameter(NamedTuple):
    name: str  # in lower case; empty if positional
    value: str
    quote: str = ""  # the opening one: the engine evaluates a quoted number as an expression

    def __str__(self) -> str:
        value = self.value
        if self.quote or value[:1] in _QUOTES or not re.fullmatch(_BARE, value):
            value = quoted(value, self.quote)
        return f"{self.name}={value}" if self.name else value


def quoted(text: str, preferred: str = "") -> str:
    for opening in (*preferred, *_QUOTES):
        if _QUOTES[opening] not in text and "\n" not in text and "\r" not in text:
            return opening + text + _QUOTES[opening]
    raise ScriptError(f"OpenDSS has no way to quote {text!r}")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold a command."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def uncommented(line: str) -> str:
    return re.split("!|//", line, maxsplit=1)[0]


def unknown(what: str, word: str, names: Iterable[str]) -> ScriptError:
    close = get_close_matches(word[:40], list(names), 1)
    return ScriptError(f'unknown {what} "{word[:40]}"' + "".join(f'; did you mean "{name}"?' for name in close))


def first(text: str) -> tuple[Parameter, str]:
    """The first parameter, whose value is empty if there is none, and the text after it."""
    name, token = "", _TOKEN.match(text)
    assert token
    if token[2] == "=":
        name, token = _unquote(token[1])[0].lower(), _TOKEN.match(text, token.end())
        assert token
    return Parameter(name, *_unquote(token[1])), text[token.end() :]


def parameters(text: str) -> Iterator[Parameter]:
    """The parameters up to the first empty one, where the engine stops too."""
    while True:
        parameter, text = first(text)
        if not parameter.value:
            return
        yield parameter


def expand(word: str, names: Sequence[str]) -> str | None:
    """The name that the engine takes a word for: itself, or else the first that it abbreviates."""
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def named(given: Iterable[Parameter], names: Sequence[str], what: str) -> Iterator[Parameter]:
    """Parameters under their full names. A positional one takes the name that follows the last."""
    position = -1
    for parameter in given:
        if parameter.name:
            if not (name := expand(parameter.name, names)):
                raise unknown(what, parameter.name, names)
            position = names.index(name)
        elif (position := position + 1) == len(names):
            raise ScriptError(f'no {what} is left for the value "{parameter.value}"')
        yield parameter._replace(name=names[position])


def _unquote(token: str) -> tuple[str, str]:
    if token[:1] in _QUOTES:
        return token[1:].removesuffix(_QUOTES[token[0]]), token[0]
    return token, ""
