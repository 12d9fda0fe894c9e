"""The one place that decodes users' files."""

import codecs
import math
import re
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from feeder3ph.support.errors import InputError

# The largest public feeders keep under 10 MB in one file.
MAX_BYTES = 256 * 2**20
# About twice the rows of a spreadsheet, which may save its empty ones too.
MAX_LINES = 2_000_000
# A file that is not text shows it within its first bytes.
SAMPLE_BYTES = 4096
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Windows-1252, by the surrogate that holds an undecoded byte. Five bytes have no meaning there, and stay as they are.
_UNDECODED = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}
_WORD = re.compile(r"(?:[\w.]|[^\x00-\x7f]){1,60}")
# These group a number's digits, and spell no name.
_HARMLESS = {"\N{NO-BREAK SPACE}", "’"}
# How an .xlsx or .ods file begins, and an .xls file.
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
GUESSED = "was read as Windows-1252"


class Text(NamedTuple):
    path: Path
    content: str  # without a BOM, and with "\n" line ends
    guessed: frozenset[str]  # the characters that were not Unicode: nothing in a file tells one code page from another
    wide: bool  # UTF-16 or UTF-32

    def doubts(self, used: Iterable[tuple[int, str]]) -> list[str]:
        """A warning if the guess decides any of the text that is `used`, which comes with its lines."""
        for line, piece in used if self.guessed else ():
            if word := next((word for word in _WORD.findall(piece) if not self.guessed.isdisjoint(word)), None):
                return [
                    f"{self.path}, line {line}: text that is not UTF-8 {GUESSED}, which gives "
                    f'"{word}"; if that is not what it says, save the file as UTF-8'
                ]
        return []


def read_text(path: Path, most_bytes: int = MAX_BYTES) -> str:
    """The content of a file whose names never reach a result."""
    return decode(path, most_bytes).content


def decode(path: Path, most_bytes: int = MAX_BYTES) -> Text:
    """The text of a file in UTF-8, UTF-16, UTF-32 or else Windows-1252."""
    data = read_bytes(path, most_bytes)
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path}: not a text file but a workbook or an archive; save the sheet as CSV, or unpack it")
    encoding, guessed = _wide_encoding(data), frozenset[str]()
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: not text, or damaged {encoding.upper()} (at byte {error.start})") from None
        _refuse_controls(path, data[:SAMPLE_BYTES].decode("latin-1").replace("\0", ""))
        text, guessed = _as_windows(data.removeprefix(codecs.BOM_UTF8))
    # Joined files carry a BOM in the middle, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if (lines := text.count("\n")) > MAX_LINES:
        raise InputError(f"{path}: {lines:,} lines are above the limit of {MAX_LINES:,}")
    if "\0" in text:  # exports from fixed-width databases pad their lines with it
        text = "\n".join(line.rstrip("\0") for line in text.split("\n"))
    _refuse_controls(path, text)
    return Text(path, text, guessed, bool(encoding))


def _refuse_controls(path: Path, text: str) -> None:
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: not a text file (it holds the control character {ord(found[0]):#04x})")


def check_size(path: Path, size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise InputError(
            f"{path}: {math.ceil(size / 2**20):,} MB is above the limit of {most_bytes >> 20:,} MB for such a file"
        )


def read_bytes(path: Path, most_bytes: int = MAX_BYTES) -> bytes:
    """The content of an ordinary file. A larger one is refused unread."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path}: this is {kind}, not a file")
        check_size(path, status.st_size, most_bytes)
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from None


def _as_windows(data: bytes) -> tuple[str, frozenset[str]]:
    """The text, and its guessed characters. What is mostly UTF-8 stays so: a line may be pasted in from elsewhere."""
    text = data.decode("utf-8", "surrogateescape")
    undecoded = len(data) - len(text.encode("utf-8", "ignore"))
    if 2 * undecoded > len(text) - len(text.encode("ascii", "ignore")):
        text = data.decode("ascii", "surrogateescape")
    guessed = frozenset(_UNDECODED[each] for each in _UNDECODED if chr(each) in text)
    return text.translate(_UNDECODED), guessed - _HARMLESS


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its mark or by where mostly-ASCII text has its zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:SAMPLE_BYTES]
    pattern = "".join("0" if 2 * sample[k::4].count(0) > len(sample[k::4]) else "x" for k in range(4))
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(pattern)
