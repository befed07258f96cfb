"""The one sheet of a workbook that is meant."""

from typing import Any

from jtail.io.layout import DEEPEST_HEADER, label
from jtail.io.messages import Option, ReadError, quoted
from jtail.io.options import Options
from jtail.io.sheet import Sheet
from jtail.io.unpacking import Bytes, require_within_limit


def _has_the_column(sheet: Any, name: str) -> bool:
    top = sheet.to_python(nrows=DEEPEST_HEADER)
    return any(label(cell).casefold() == label(name).casefold() for row in top for cell in row)


def _chosen(book: Any, options: Options) -> Any:
    name = options.sheet
    wanted = [n for n in book.sheet_names if name is None or name.lower() == n.lower()]
    with_data = {
        n: s for n in wanted if (s := book.get_sheet_by_name(n, load_merged_cells=False)).height
    }
    if len(with_data) > 1 and options.column:
        with_it = {n: s for n, s in with_data.items() if _has_the_column(s, options.column)}
        with_data = with_it or with_data
    if len(with_data) != 1:
        listed = ", ".join(map(quoted, with_data or book.sheet_names))
        raise ReadError(
            "choose one sheet that holds data with ", Option("sheet"), f", from {listed}"
        )
    (sheet,) = with_data.values()
    return sheet


def workbook(file: Bytes, options: Options) -> Sheet:
    """A cell that holds an error holds its text, as it would in a CSV file."""
    from python_calamine import CalamineWorkbook, CellError

    require_within_limit(file.seek(0, 2), "it")
    file.seek(0)
    sheet = _chosen(CalamineWorkbook.from_filelike(file), options)
    stored = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    rows = [[cell.value if isinstance(cell, CellError) else cell for cell in row] for row in stored]
    return Sheet(list(enumerate(rows, start=1)))
