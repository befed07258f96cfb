"""Opening a file of any supported kind as a sheet."""

import contextlib
import re
from collections.abc import Callable

import numpy as np

from jtail.io import sheet as sheets
from jtail.io.layout import label
from jtail.io.messages import Message, Option, ReadError, quoted
from jtail.io.options import Options
from jtail.io.sheet import Rest, Sheet
from jtail.io.text import TextSheet
from jtail.io.unpacking import Bytes, require_within_limit, start_of, unpacked


class _Array(Sheet):
    def __init__(self, file: Bytes, _: Options) -> None:
        require_within_limit(file.seek(0, 2), "it")
        file.seek(0)
        array = np.load(file, allow_pickle=False)
        names = array.dtype.names
        if array.ndim not in ((1,) if names else (1, 2)):
            raise ValueError(f"its shape is {array.shape}, and a column or a table is needed")
        table = array if names else array.reshape(len(array), -1)
        self._columns = [array[name] for name in names] if names else list(table.T)
        self.names = list(names or [""] * len(self._columns))
        self.head = list(enumerate((row.tolist() for row in table[: sheets.HEAD]), start=1))

    def rest(self, columns: list[int], width: int) -> Rest:
        lines = np.arange(len(self.head), len(self._columns[0]), dtype=np.int32) + 1
        return Rest(lines, [self._columns[j][len(self.head) :] for j in columns], [])


class _Parquet(Sheet):
    """Only the columns asked for are read, and count towards the limit."""

    def __init__(self, file: Bytes, options: Options) -> None:
        import pyarrow.parquet

        self._file = pyarrow.parquet.ParquetFile(file)
        self.names = [name for name in self._file.schema_arrow.names if "__index_level" not in name]
        named = [
            label(n).casefold()
            for n in (options.column, options.by, options.counts, options.censored)
            if n
        ]
        shown = [
            name
            for j, name in enumerate(self.names, start=1)
            if options.column is None or {label(name).casefold(), str(j)} & set(named)
        ]
        self._require_small(shown if options.column else [])
        first = next(self._file.iter_batches(min(sheets.HEAD, 500), columns=shown or None), None)
        rows = [] if first is None else first.to_pylist()
        self.head = [(j, [row.get(name) for name in self.names]) for j, row in enumerate(rows, 1)]

    def _require_small(self, names: list[str]) -> None:
        facts = self._file.metadata
        groups = map(facts.row_group, range(facts.num_row_groups))
        parts = (group.column(j) for group in groups for j in range(facts.num_columns))
        stored = sum(part.total_uncompressed_size for part in parts if part.path_in_schema in names)
        require_within_limit(max(stored, 8 * facts.num_rows * len(names)), "unpacked, it")

    def rest(self, columns: list[int], width: int) -> Rest:
        names = [(self.names or [])[j] for j in columns]
        self._require_small(names)
        try:
            table = self._file.read(list(dict.fromkeys(names))).slice(len(self.head))
            bulk = [table[name] for name in names]
        except Exception as error:  # Arrow has many kinds.
            raise ValueError(f"cannot read the input as a Parquet file: {error}") from error
        return Rest(np.arange(len(table), dtype=np.int32) + len(self.head) + 1, bulk, [])


def _workbook(file: Bytes, options: Options) -> Sheet:
    from python_calamine import CalamineWorkbook

    require_within_limit(file.seek(0, 2), "it")
    file.seek(0)
    book = CalamineWorkbook.from_filelike(file)
    name = options.sheet
    wanted = [n for n in book.sheet_names if name is None or name.lower() == n.lower()]
    with_data = {n: s for n in wanted if (s := book.get_sheet_by_name(n)).height}
    if len(with_data) != 1:
        listed = ", ".join(map(quoted, with_data or book.sheet_names))
        raise ReadError(
            "choose one sheet that holds data with ", Option("sheet"), f", from {listed}"
        )
    (sheet,) = with_data.values()
    return Sheet(list(enumerate(sheet.to_python(skip_empty_area=False), start=1)))


_READERS: dict[bytes, tuple[str, Callable[[Bytes, Options], Sheet]]] = {
    b"\x93NUMPY": ("a .npy file", _Array),
    b"PAR1": ("a Parquet file", _Parquet),
    b"PK\x03\x04": ("a workbook", _workbook),
    b"\xd0\xcf\x11\xe0": ("a workbook", _workbook),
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


def open_sheet(options: Options, remarks: list[Message], stack: contextlib.ExitStack) -> Sheet:
    """Open the input, which stays open until the stack closes."""
    file = unpacked(options.file, stack)
    start = start_of(file, 512)
    for signature, (kind, reader) in _READERS.items():
        if start.startswith(signature):
            try:
                return reader(file, options)
            except ReadError as error:
                raise ReadError(
                    f"cannot read the input as {kind}: ", *error.message.parts
                ) from None
            except Exception as error:  # Each library has its own kinds.
                cause = " ".join(str(error).split())
                raise ValueError(f"cannot read the input as {kind}: {cause}") from error
    for pattern, kind in _UNREAD.items():
        if re.match(pattern, start):
            raise ValueError(f"the input is {kind}; save its table as CSV, xlsx or Parquet")
    require_within_limit(file.seek(0, 2), "the input")
    return TextSheet(file, options, remarks, stack)
