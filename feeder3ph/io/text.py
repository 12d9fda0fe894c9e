"""The one place that decodes users' files."""

import codecs
import re
import stat
from pathlib import Path

from feeder3ph.errors import InputError

# The largest public feeders keep under 10 MB in one file.
MAX_BYTES = 256 * 2**20
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Windows-1252 is Latin-1 but for this range, where five bytes have no meaning and stay as they are.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or else Windows-1252, without a BOM and with "\\n" line ends."""
    data = read_bytes(path)
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: not text, or damaged {encoding.upper()} (at byte {error.start})") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(_WINDOWS)
    # Joined files carry a BOM in the middle, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:  # exports from fixed-width databases pad their lines with it
        text = "\n".join(line.rstrip("\0") for line in text.split("\n"))
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: not a text file (it holds the control character {ord(found[0]):#04x})")
    return text


def read_bytes(path: Path) -> bytes:
    """The content of an ordinary file of at most `MAX_BYTES`."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path}: this is {kind}, not a file")
        if status.st_size > MAX_BYTES:
            raise InputError(f"{path}: {status.st_size / 2**20:.0f} MB is above the limit of {MAX_BYTES >> 20} MB")
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from None


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its mark or by where mostly-ASCII text has its zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:4096]
    pattern = "".join("0" if 2 * sample[k::4].count(0) > len(sample[k::4]) else "x" for k in range(4))
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(pattern)
