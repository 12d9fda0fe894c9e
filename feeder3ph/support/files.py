"""Writing files so that none is ever seen half-written."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from feeder3ph.support.errors import InputError

Place = str | os.PathLike[str]


@contextmanager
def writing(place: Place) -> Iterator[None]:
    """Turns a refusal by the system, such as a full disk, into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: cannot write there: {error.strerror or error}.") from error


def encoded(text: str) -> bytes:
    """UTF-8. A stray byte from a file name, which Python holds as a surrogate, is spelt out."""
    return text.encode("utf-8", "backslashreplace")


def write_new(path: Path, content: bytes) -> None:
    """On the disk when this returns, so that a rename cannot outlive the content in a power cut."""
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_text(path: Place, text: str) -> None:
    """Replace the file in one step."""
    staged = Path(path).with_name(f".feeder3ph-{uuid.uuid4().hex}.part")
    try:
        with writing(path):
            write_new(staged, encoded(text))
            os.replace(staged, path)
    finally:
        with suppress(OSError):
            staged.unlink()


def begins_with(path: Path, text: str) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(encoded(text))) == encoded(text)
    return False


def check_writable(folder: Place) -> None:
    """Raise `InputError` unless the folder can be written to, or made. Leaves nothing behind."""
    with writing(folder):
        path = Path(folder).absolute()
        existing = next((each for each in (path, *path.parents) if os.path.lexists(each)), path)
        if not existing.is_dir():
            raise InputError(f"{folder}: cannot write there: {existing} is not a folder.")
        with suppress(FileNotFoundError):
            path.stat()  # a name that is too long
        # Only a write tells the truth about quotas, read-only mounts and access lists.
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(b"\n")
