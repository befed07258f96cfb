"""Opening a file of any supported kind as rows of cells."""

import io
import sys
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jtail.io import delimited
from jtail.io.options import LIMIT_MB, Options, quoted

_LIMIT = LIMIT_MB * 10**6


class Sheet(NamedTuple):
    """A table as the file holds it."""

    rows: Iterable[tuple[int, Any]]
    """Each row's line number, and its cells: text, numbers or None."""
    names: list[str] | None = None
    """The columns' names, if the format itself gives them."""
    delimiter: str | None = None


def _require_within_limit(size: int, what: str) -> None:
    if size > _LIMIT:
        raise ValueError(
            f"{what} is over the limit of {LIMIT_MB} MB; keep only the columns that you need, "
            "or call jtail.fit from Python"
        )


def _contents(name: str) -> bytes:
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped to standard input")
        data = sys.stdin.buffer.read(_LIMIT + 1)
    else:
        _require_within_limit(Path(name).stat().st_size, name)
        with open(name, "rb") as file:
            data = file.read(_LIMIT + 1)
    _require_within_limit(len(data), "the input")
    if not data:
        raise ValueError("the input is empty")
    return data


def _npy(data: bytes, _: Any) -> Sheet:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    names = array.dtype.names
    if array.ndim not in ((1,) if names else (1, 2)):
        raise ValueError(f"its shape is {array.shape}, and a column or a table is needed")
    table = array if names else array.reshape(len(array), -1)
    rows = enumerate((row.tolist() for row in table), start=1)
    return Sheet(rows, list(names) if names else [""] * table.shape[1])


def _parquet(data: bytes, _: Any) -> Sheet:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    stored = sum(file.metadata.row_group(j).total_byte_size for j in range(file.num_row_groups))
    cells = file.metadata.num_rows * file.metadata.num_columns
    _require_within_limit(max(stored, 8 * cells), "unpacked, it")
    table = file.read(use_threads=False)
    table = table.select([j for j, n in enumerate(table.column_names) if "__index_level" not in n])
    batches = table.to_batches(2**16)
    rows = (row for b in batches for row in zip(*(c.to_pylist() for c in b.columns), strict=True))
    return Sheet(enumerate(rows, start=1), table.column_names)


def _workbook(data: bytes, options: Options) -> Sheet:
    from python_calamine import CalamineWorkbook

    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _require_within_limit(sum(i.file_size for i in archive.infolist()), "unpacked, it")
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    wanted = [
        n
        for n in book.sheet_names
        if options.sheet in (None, n) or options.sheet.lower() == n.lower()
    ]
    sheets = {n: s for n in wanted if (s := book.get_sheet_by_name(n)).height}
    if len(sheets) != 1:
        listed = ", ".join(map(quoted, sheets or book.sheet_names))
        raise ValueError(f"choose one sheet that holds data with --sheet, from {listed}")
    (sheet,) = sheets.values()
    return Sheet(enumerate(sheet.to_python(skip_empty_area=False), start=1))


_BINARY = {
    b"\x93NUMPY": ("a .npy file", _npy),
    b"PAR1": ("a Parquet file", _parquet),
    b"PK\x03\x04": ("a workbook", _workbook),
    b"\xd0\xcf\x11\xe0": ("a workbook", _workbook),
}


def open_sheet(options: Options, remarks: list[str]) -> Sheet:
    """Read the input. Its kind is told by its first bytes, whatever its name says."""
    data = _contents(options.file)
    for signature, (kind, reader) in _BINARY.items():
        if data.startswith(signature):
            try:
                return reader(data, options)
            except Exception as error:  # Each library has its own kinds.
                raise ValueError(f"cannot read the input as {kind}: {error}") from error
    text = delimited.decode(data, options, remarks)
    delimiter = delimited.find_delimiter(text, options)
    return Sheet(delimited.split(text, delimiter), None, delimiter)
