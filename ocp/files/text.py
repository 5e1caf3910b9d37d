"""Read text however it was saved, and write it so that a crash never leaves half a file."""

import codecs
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ocp.core.errors import InputError

StrPath = str | os.PathLike[str]

# UTF-32's marks come first: one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: StrPath, most: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}", file=str(path)) from None
    if len(data) > most:
        raise InputError(f"the file is larger than the limit of {most:,} bytes", file=str(path))
    return data


def read_text(path: StrPath, most: int) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    data = read_bytes(path, most)
    encodings = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and data.count(0) > len(data) // 4:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(
        "this is not a text file in a known encoding; save it as UTF-8", file=str(path)
    )


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once it is completely written."""
    target = Path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".ocp-") as folder:
            scratch = Path(folder) / target.name
            yield scratch
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write it: {cause}", file=str(path)) from None


def write_text(path: StrPath, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def create_text(path: StrPath, text: str) -> None:
    """Write a new file, and refuse to touch one that is already there."""
    target = Path(path)
    try:
        if not target.parent.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
        # Claiming the name is atomic, which looking before writing is not.
        target.touch(exist_ok=False)
    except FileExistsError:
        raise InputError("it already exists; choose another name", file=str(path)) from None
    except OSError as error:
        raise InputError(f"cannot write it: {error.strerror}", file=str(path)) from None
    try:
        write_text(target, text)
    except BaseException:
        target.unlink(missing_ok=True)
        raise
