"""Opening a file, a pipe or an archive as a sheet. Its content tells its kind, and not its name."""

import contextlib
import io
import os
import re
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from jtail.io.messages import File, Options, ReadError, Remarks, require_within_limit
from jtail.io.sheet import Sheet
from jtail.io.stored import ArraySheet, ParquetSheet, workbook
from jtail.io.text import TextSheet

_CHUNK = 2**20
_DEEPEST = 2
"""A zip archive may hold a compressed file."""

_READERS: dict[bytes, tuple[str, Callable[[IO[bytes], Options], Sheet]]] = {
    b"\x93NUMPY": ("a .npy file", ArraySheet),
    b"PAR1": ("a Parquet file", ParquetSheet),
    b"PK\x03\x04": ("a workbook", workbook),
    b"\xd0\xcf\x11\xe0": ("a workbook", workbook),
}
_UNREAD = {
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01[\x00\x01]": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"RD[XA]\d\n|X\n\0\0": "an R data file",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or NetCDF file",
    rb"ARROW1|FEA1": "a Feather file",
    rb"SQLite format": "a database",
    rb"%PDF": "a PDF document",
    rb"\s*(\[\s*)?\{\s*\"": "JSON",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "XML or HTML",
    rb"(?s).{257}ustar|7z\xbc\xaf|Rar!": "an archive, to be unpacked",
}


def _copied(source: IO[Any], what: str, stack: contextlib.ExitStack) -> IO[bytes]:
    """A temporary file, which can be read more than once. The copying stops at the limit."""
    file = stack.enter_context(tempfile.SpooledTemporaryFile(16 * _CHUNK))  # noqa: SIM115
    while part := source.read(_CHUNK):
        file.write(part.encode() if isinstance(part, str) else part)
        require_within_limit(file.tell(), what)
    file.seek(0)
    return file


def _opened(source: File, stack: contextlib.ExitStack) -> IO[bytes]:
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped to standard input")
        return _copied(sys.stdin.buffer, "the input", stack)
    if isinstance(source, str | os.PathLike):
        # Opened by its number, it has no name for xopen to go by.
        file = stack.enter_context(open(os.path.expanduser(source), "rb"))  # noqa: SIM115
        nameless = io.FileIO(file.fileno(), closefd=False)
        return nameless if file.seekable() else _copied(file, "the input", stack)
    if not hasattr(source, "read"):
        raise TypeError(f"give a path or an open file, not {type(source).__name__}")
    return _copied(source, "the input", stack)


def _unpacking(file: IO[bytes]) -> IO[bytes]:
    """What a compressed file holds, or the one file in a zip archive. Else the file itself."""
    from xopen import xopen

    is_zip = file.read(4) == b"PK\x03\x04"
    file.seek(0)
    if not is_zip:
        return xopen(file, "rb", threads=0)
    archive = zipfile.ZipFile(file)
    names = [m.filename for m in archive.infolist() if not m.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        require_within_limit(sum(m.file_size for m in archive.infolist()), "unpacked, the workbook")
        return file
    names = [name for name in names if not name.startswith("__MACOSX/") and ".DS_" not in name]
    if len(names) != 1:
        raise ReadError(f"it is a zip archive of {len(names)} files; unpack it, and name one")
    return archive.open(names[0])


@contextlib.contextmanager
def _as(kind: str) -> Iterator[None]:
    """Say what the input was taken for. Each library has its own kinds of error."""
    try:
        yield
    except ReadError as error:
        raise ReadError(f"cannot read the input as {kind}: ", *error.message.parts) from None
    except Exception as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"cannot read the input as {kind}: {cause}") from error


def open_sheet(options: Options, remarks: Remarks, stack: contextlib.ExitStack) -> Sheet:
    """Open the input, which stays open until the stack closes."""
    file = _opened(options.file, stack)
    for _ in range(_DEEPEST):
        with _as("a workbook or a packed file"):
            if (inner := _unpacking(file)) is not file:
                file = _copied(stack.enter_context(inner), "unpacked, the input", stack)
        file.seek(0)
    start = file.read(512)
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if not start.startswith(b"PAR1"):  # Only those of its columns that are read count.
        require_within_limit(size, "the input")
    if not size:
        raise ValueError("the input is empty")
    for signature, (kind, reader) in _READERS.items():
        if start.startswith(signature):
            with _as(kind):
                return reader(file, options)
    for pattern, kind in _UNREAD.items():
        if re.match(pattern, start):
            raise ValueError(f"the input is {kind}; save its table as CSV, xlsx or Parquet")
    return TextSheet(file.read(), options, remarks)
