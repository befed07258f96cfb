"""Files that store numbers as such: workbooks, Parquet and .npy."""

import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, TYPE_CHECKING

import numpy as np

from jtail.io.layout import DEEPEST_HEADER
from jtail.io.messages import Option, Options, ReadError, quoted, require_within_limit
from jtail.io.sheet import Cell, Column, Rest, Sheet, label

if TYPE_CHECKING:
    import pyarrow

_HEAD = 500
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z0-9]+:([A-Z]+)(\d+)"')
_FEW_CELLS = 10**6


def _is_sparse(file: IO[bytes]) -> bool:
    """Whether a sheet spans more cells than it has bytes, as when a stray cell lies far off."""
    archive = zipfile.ZipFile(file) if zipfile.is_zipfile(file) else None
    for part in archive.infolist() if archive else ():
        if archive and (extent := _EXTENT.search(archive.open(part).read(4096))):
            width = sum(26**j * (letter - 64) for j, letter in enumerate(reversed(extent[1])))
            if width * int(extent[2]) > max(part.file_size, _FEW_CELLS):
                return True
    return False


def _pages(file: IO[bytes]) -> Iterator[tuple[str, Iterable[Sequence[Cell]]]]:
    """Each sheet's name and rows. An error such as #DIV/0! is its text, as in a CSV file."""
    is_sparse = _is_sparse(file)
    file.seek(0)
    if is_sparse:  # calamine is ten times as quick, but holds every empty cell.
        import openpyxl

        for page in openpyxl.load_workbook(file, read_only=True, data_only=True):
            page.reset_dimensions()
            yield page.title, page.values
        return
    from python_calamine import CalamineWorkbook, CellError

    book = CalamineWorkbook.from_filelike(file)

    def rows(name: str) -> Iterator[list[Cell]]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        for row in sheet.to_python(skip_empty_area=False, preserve_errors=True):
            yield [cell.value if isinstance(cell, CellError) else cell for cell in row]

    yield from ((name, rows(name)) for name in book.sheet_names)


def workbook(file: IO[bytes], options: Options) -> Sheet:
    """The one sheet that is named, or holds data, or has the column."""
    pages = dict(_pages(file))
    sheets = {
        name: [(line, row) for line, row in enumerate(rows, start=1) if row]
        for name, rows in pages.items()
        if options.sheet is None or options.sheet.lower() == name.lower()
    }
    with_data = [name for name, rows in sheets.items() if rows]

    def has_the_column(name: str) -> bool:
        top = (label(cell).casefold() for _, row in sheets[name][:DEEPEST_HEADER] for cell in row)
        return bool(options.column) and label(options.column).casefold() in top

    chosen = list(filter(has_the_column, with_data)) or with_data
    if len(chosen) != 1:
        listed = ", ".join(map(quoted, chosen or pages))
        raise ReadError(
            "choose one sheet that holds data with ", Option("sheet"), f", from {listed}"
        )
    return Sheet(sheets[chosen[0]])


class ArraySheet(Sheet):
    """A .npy file of a column, a matrix or records."""

    def __init__(self, file: IO[bytes], _: Options) -> None:
        array = np.load(file, allow_pickle=False)
        names = array.dtype.names
        if array.ndim not in ((1,) if names else (1, 2)):
            raise ValueError(f"its shape is {array.shape}, and a column or a table is needed")
        table = array if names else array.reshape(len(array), -1)
        self._columns = [array[name] for name in names] if names else list(table.T)
        self.names = list(names or [""] * len(self._columns))
        self.head = list(enumerate((row.tolist() for row in table[:_HEAD]), start=1))

    def rest(self, columns: list[int], width: int) -> Rest:
        import pyarrow

        parts = (self._columns[j][_HEAD:] for j in columns)
        bulk = [pyarrow.chunked_array([a.astype(a.dtype.newbyteorder("="))]) for a in parts]
        return Rest(np.arange(len(bulk[0]), dtype=np.int32) + _HEAD + 1, bulk, [])


def _without_periods(table: "pyarrow.Table", name: str) -> Column:
    """A column, with pandas' periods written out. Arrow knows them only if pandas has used them."""
    import pyarrow

    field = table.schema.field(name)
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency = field.type.freq
    elif (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"]
    else:
        return table[name]
    import pandas as pd

    ordinals = table[name].cast("int64").fill_null(pd.NaT.value).to_numpy()
    periods = pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    names = np.asarray(periods.astype(str), object)
    return pyarrow.chunked_array([pyarrow.array(names, "string", periods.isna())])


class ParquetSheet(Sheet):
    """Only the columns asked for are read, and count towards the limit."""

    def __init__(self, file: IO[bytes], options: Options) -> None:
        import pyarrow.parquet

        # Text stays as categories, since one long label may stand in every row.
        every_name = pyarrow.parquet.read_schema(file).names
        self._file = pyarrow.parquet.ParquetFile(file, read_dictionary=every_name)
        # An index with no name is no column, unless its dates are wanted.
        self.names = [
            field.name
            for field in self._file.schema_arrow
            if "__index_level" not in field.name
            or (options.seeks_dates and not pyarrow.types.is_integer(field.type))
        ]
        named = {label(name).casefold() for name in options.columns.values()}
        shows_all = options.column is None or options.seeks_dates
        shown = [
            name
            for j, name in enumerate(self.names, start=1)
            if shows_all or {label(name).casefold(), str(j)} & named
        ]
        self._require_small([] if shows_all else shown)
        first = next(self._file.iter_batches(_HEAD, columns=shown or None), None)
        self.head = []
        if first is not None:
            table = pyarrow.Table.from_batches([first])
            cells = {name: _without_periods(table, name).to_pylist() for name in shown}
            columns = [cells.get(name, [None] * len(table)) for name in self.names]
            self.head = list(enumerate(zip(*columns, strict=True), start=1))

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
            bulk = [_without_periods(table, name) for name in names]
        except Exception as error:  # Arrow has many kinds.
            raise ValueError(f"cannot read the input as a Parquet file: {error}") from error
        return Rest(np.arange(len(table), dtype=np.int32) + len(self.head) + 1, bulk, [])
