"""Finished scenarios, in a file that only grows, so that a sweep can be killed at any moment and resumed.

Each line is a CRC-32 in hex, a space and JSON. The first holds the format and the inputs' fingerprint, and each other
a `Record`. A line that is torn or damaged counts as not written.
"""

import errno
import io
import json
import os
import re
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from feeder3ph.support.errors import InputError
from feeder3ph.support.files import Place, check_writable, writing
from feeder3ph.sweeps.records import Record

FILE = "sweep.journal"
FORMAT = 2  # differs from 1 only in how the inputs are digested
# A line takes about 200 bytes for each node. Lines are read one at a time, so the file's size needs no limit.
MAX_HEADER_BYTES, MAX_LINE_BYTES, MAX_DAMAGED_LINES = 4096, 256 * 2**20, 10_000
# What a kill or a power cut leaves of a first line.
_TORN_HEADER = re.compile(rb"[0-9a-f]{0,8}|[0-9a-f]{8} (\{[^\n]*)?|\0*")
# Given a store of format 1 and its digests, says which parts of the inputs have changed.
Earlier = Callable[["Store", dict[str, str]], list[str]]


def _line(content: object) -> bytes:
    text = json.dumps(content, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _content(line: bytes) -> Any:
    return json.loads(line[9:]) if line.endswith(b"\n") and line[:9] == b"%08x " % zlib.crc32(line[9:-1]) else None


def _lock(file: BinaryIO, folder: Path) -> None:
    """The system lets go of this lock however its holder ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(
                f"{folder}: another sweep is writing there; wait for it, or choose another folder"
            ) from None
        warnings.warn(f"{folder} cannot be locked ({error.strerror}): run one sweep at a time there", stacklevel=1)


class Store:
    def __init__(self, file: BinaryIO, place: Place) -> None:
        self._file, self._place = file, place
        self._offsets: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._offsets)

    def __contains__(self, number: int) -> bool:
        return number in self._offsets

    def __iter__(self) -> Iterator[Record]:
        """In the scenarios' order, one in memory at a time."""
        for _, offset in sorted(self._offsets.items()):
            self._file.seek(offset)
            yield Record(*_content(self._file.readline()))

    def add(self, record: Record) -> None:
        self._offsets[record.number] = self._append(record)

    def forget(self, number: int) -> None:
        """The scenario is solved again, and its later line is the one that counts."""
        del self._offsets[number]

    def _append(self, content: object) -> int:
        with writing(self._place):
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(_line(content))
            self._file.flush()
        return offset

    def scan(self) -> tuple[Any, int]:
        """Finds the records. Returns the header, and the length up to the last sound line."""
        self._file.seek(0)
        first = self._file.readline(MAX_HEADER_BYTES)
        header, sound, offset = _content(first), len(first), len(first)
        torn = len(first) < MAX_HEADER_BYTES and _TORN_HEADER.fullmatch(first)
        if not torn and not (isinstance(header, dict) and header.get("format") in (1, FORMAT)):
            cause = "is not a sweep's journal, or is damaged" if header is None else "has another version's format"
            raise InputError(f"{self._place} {cause}; choose another folder")
        damaged = 0
        while line := self._file.readline(MAX_LINE_BYTES):
            if content := _content(line):
                self._offsets[content[0]], sound = offset, offset + len(line)
            elif (damaged := damaged + 1) > MAX_DAMAGED_LINES or len(line) == MAX_LINE_BYTES:
                raise InputError(
                    f"{self._place} is damaged beyond the limit of {MAX_DAMAGED_LINES:,} lines, or of "
                    f"{MAX_LINE_BYTES >> 20} MB in one; choose another folder"
                )
            offset += len(line)
        return header, sound

    def resume(self, fingerprint: dict[str, str], earlier: Earlier) -> bool:
        """Takes up what earlier runs finished, and says whether there was any.

        A file without any of that starts again, whatever its inputs were.
        """
        header, sound = self.scan()
        if found := bool(self):
            stored = header["inputs"]
            changed = earlier(self, stored) if header["format"] == 1 else differing(stored, fingerprint)
            if changed:
                raise other_inputs(Path(self._place).parent, changed)
        self._file.truncate(sound if self else 0)
        if not self:
            self._append({"format": FORMAT, "inputs": fingerprint})
        return found


def records_in(folder: Path) -> list[Record]:
    """Without a lock, and without changing the journal."""
    try:
        with (folder / FILE).open("rb") as file:
            (store := Store(file, folder / FILE)).scan()
            return list(store)
    except OSError as error:
        raise InputError(f"{folder / FILE}: cannot be read: {error.strerror}.") from error


def differing(stored: Mapping[str, str], fingerprint: Mapping[str, str | None]) -> list[str]:
    return [part for part, digest in fingerprint.items() if stored[part] != digest]


def other_inputs(folder: Place, changed: Sequence[str], evidence: str = "") -> InputError:
    return InputError(
        f"{folder} holds a sweep of other inputs: the {' and the '.join(changed)} changed since then{evidence}. "
        "Restore the inputs to resume it, or choose another folder"
    )


@contextmanager
def opened(
    folder: Place | None, fingerprint: dict[str, str], earlier: Earlier, outputs: Sequence[str]
) -> Iterator[Store]:
    """The folder's store, or one in memory. Refuses a folder where `outputs` would replace somebody else's files."""
    if folder is None:
        yield Store(io.BytesIO(), "memory")
        return
    check_writable(folder)
    folder = Path(folder)
    path = folder / FILE

    def refuse_others() -> None:
        if others := [name for name in outputs if os.path.lexists(folder / name)]:
            raise InputError(
                f"{folder}: the sweep would replace {', '.join(others)}, which no sweep with a {FILE} there wrote. "
                "Choose another folder"
            )

    with writing(folder):
        if not path.exists():
            refuse_others()
        elif not path.is_file():
            raise InputError(f"{path} is not a sweep's journal; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    try:
        _lock(file, folder)
        store = Store(file, path)
        with writing(path):
            resumed = store.resume(fingerprint, earlier)
        if not resumed:
            refuse_others()
        yield store
    finally:
        with writing(path):
            file.close()
