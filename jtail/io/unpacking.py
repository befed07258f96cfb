"""The bytes of a file, a pipe or an archive, as a file that can be read more than once."""

import bz2
import contextlib
import gzip
import lzma
import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO

from jtail.io.options import LIMIT_MB, Source

CHUNK = 2**20
_DEEPEST = 2
_DAMAGE = EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error

Bytes = IO[bytes]


def require_within_limit(size: int, what: str) -> None:
    if size > LIMIT_MB * 10**6:
        raise ValueError(
            f"{what} is over the limit of {LIMIT_MB} MB; keep only the columns that you need, "
            "or give jtail.fit an array"
        )


def chunks(file: Bytes) -> Iterator[bytes]:
    return iter(lambda: file.read(CHUNK), b"")


def start_of(file: Bytes, size: int = CHUNK) -> bytes:
    file.seek(0)
    start = file.read(size)
    file.seek(0)
    return start


def spooled(parts: Iterable[bytes], stack: contextlib.ExitStack, what: str | None = None) -> Bytes:
    """A temporary file of these parts. If it is named, it stops as soon as it passes the limit."""
    file = stack.enter_context(tempfile.SpooledTemporaryFile(16 * CHUNK))  # noqa: SIM115
    for part in parts:
        if what:
            require_within_limit(file.tell() + len(part), what)
        file.write(part)
    file.seek(0)
    return file


def _zstandard(file: Bytes) -> Bytes:
    import pyarrow

    return pyarrow.CompressedInputStream(pyarrow.PythonFile(file, "r"), "zstd")


def _member(file: Bytes) -> Bytes | None:
    """The one file in a zip archive, or None for a workbook."""
    archive = zipfile.ZipFile(file)
    names = [m.filename for m in archive.infolist() if not m.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        require_within_limit(sum(m.file_size for m in archive.infolist()), "unpacked, the workbook")
        return None
    names = [name for name in names if not name.startswith("__MACOSX/") and ".DS_" not in name]
    if len(names) != 1:
        raise ValueError(
            f"the input is a zip archive of {len(names)} files; unpack it, and name one"
        )
    return archive.open(names[0])


_PACKED: dict[tuple[bytes, ...], tuple[str, Callable[[Bytes], object]]] = {
    (b"\x1f\x8b",): ("gzip", gzip.open),
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): ("bzip2", bz2.open),
    (b"\xfd7zXZ",): ("xz", lzma.open),
    (b"\x28\xb5\x2f\xfd",): ("Zstandard", _zstandard),
    (b"PK\x03\x04",): ("a workbook or a zip archive", _member),
}


def _opened(source: Source, stack: contextlib.ExitStack) -> Bytes:
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped to standard input")
        return spooled(chunks(sys.stdin.buffer), stack, "the input")
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise TypeError(f"give a path or an open file, not {type(source).__name__}")
        parts = iter(lambda: source.read(CHUNK) or None, None)
        return spooled((p.encode() if isinstance(p, str) else p for p in parts), stack, "the input")
    file = stack.enter_context(open(os.path.expanduser(source), "rb"))  # noqa: SIM115
    return file if os.path.isfile(file.name) else spooled(chunks(file), stack, "the input")


def unpacked(source: Source, stack: contextlib.ExitStack) -> Bytes:
    """Its kind is told by its first bytes, whatever its name says. The stack closes it."""
    file = _opened(source, stack)
    for _ in range(_DEEPEST):
        start = start_of(file, 8)
        for kind, unpack in (
            packing for marks, packing in _PACKED.items() if start.startswith(marks)
        ):
            try:
                if (inner := unpack(file)) is not None:
                    with inner:  # type: ignore[attr-defined]
                        file = spooled(chunks(inner), stack, "unpacked, the input")  # type: ignore[arg-type]
            except _DAMAGE as error:
                raise ValueError(f"cannot read the input as {kind}: {error}") from None
    if not start_of(file, 1):
        raise ValueError("the input is empty")
    return file
