"""A text file as a sheet: its encoding, its delimiter and its rows."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jtail.io import sheet as sheets
from jtail.io.messages import Option, Options, ReadError, Remarks, quoted
from jtail.io.numbers import looks_numeric
from jtail.io.sheet import Cell, Rest, Row, Sheet

_STRETCH = 2**16
_LONGEST_LINE = 2**22
_SNIFFED = 1500
_FEWEST_SNIFFED = 50
_SNIFFED_BYTES = 2**18
_WIDE_UNICODE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030"]
_LATIN = ["utf_8", "cp1252", "cp1250", "cp850", "mac_roman"]
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_QUOTED = re.compile(r'(?<![^,;\t| \n])"(?:[^"]|"")*"(?![^,;\t| \r\n])')
_DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)


def _split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Each row, with the number of the line on which it ends."""
    lines = (line.replace("\ufeff", "") for line in lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # A quotation mark in a comment opens no cell.
    lines = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield reader.line_num + first - 1, row
    except csv.Error as error:
        line = reader.line_num + first - 1
        raise ReadError(
            f"line {line} cannot be split into cells ({error}); check its quotation marks, or "
            "give ",
            Option("delimiter"),
            line=line,
        ) from None


def _head(text: str, delimiter: str) -> list[Sequence[str]]:
    rows = []
    try:
        for _, row in itertools.islice(_split(io.StringIO(text, newline=None), delimiter), 1000):
            if any(cell.strip() for cell in row):
                rows.append(row)
    except ValueError:
        return rows if len(rows) > 20 else []
    return rows


def _is_even(rows: list[Sequence[str]]) -> bool:
    return len(set(map(len, rows))) == 1 and len(rows[0]) > 1


def _width(rows: list[Sequence[str]]) -> int:
    return collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def _find_delimiter(text: str, options: Options) -> str:
    """What separates the columns; "" if there is only one."""
    if options.delimiter is not None:
        delimiter = _NAMED.get(options.delimiter, options.delimiter)
        if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
            raise ReadError(Option("delimiter"), " is one character, or tab, space or none")
        return delimiter
    if declared := _DECLARATION.match(text):
        return declared[1]
    if (uncommented := re.sub(r"(?m)^#(?!N/A).*\n", "", text)).count("\n") > 2:
        text = uncommented
    bare = _QUOTED.sub("x", text)
    splits = {delimiter: _head(bare, delimiter) for delimiter in "\t;|,"}
    even = [delimiter for delimiter, rows in splits.items() if _is_even(rows)]
    for delimiter in "\t;|":  # One that splits every row alike, the header too, comes first.
        if delimiter in even or (not even and _width(splits[delimiter]) > 1):
            return delimiter
    lines = [row[0].strip() for row in _head(text, "")]
    whole = [looks_numeric(line) for line in lines]
    for delimiter in ", ":
        rows = _head(text, delimiter)
        if _width(rows) < 2:
            continue
        if sum(whole) <= len(lines) / 2:
            spaced = [row for row in _head(text, " ") if len(row) > 1]
            # Decimal commas in columns that spaces separate: 1,5 2,25
            numeric = sum(all(map(looks_numeric, row)) for row in spaced) > len(lines) / 2
            return " " if numeric else delimiter
        # Most lines read as one number, such as 1,234, and as two. Look at what surrounds them.
        first = whole.index(True)
        body = [line for line, fits in zip(lines, whole, strict=True) if fits]
        if not all(delimiter in line for line in body) or options.decimal == "comma":
            return ""
        if not all(whole[first:]) and all(delimiter in line for line in lines[first:]):
            return delimiter
        header = lines[first - 1] if first else None
        if header is not None and delimiter not in header:
            return ""
        if header is not None and delimiter == "," and ", " not in header:
            return delimiter
        raise ReadError(
            f"{quoted(body[0])} could be one number or several columns; give ",
            Option("delimiter", "none"),
            " or ",
            Option("delimiter", "space" if delimiter == " " else delimiter),
        )
    return ""


def _as_utf8(data: bytes, options: Options, remarks: Remarks) -> bytes:
    """A guess at a code page can change labels but not digits, and is announced."""
    if options.encoding is not None:
        return data.decode(options.encoding).encode()
    if b"\0" not in data:
        with contextlib.suppress(UnicodeDecodeError):
            if not data.isascii():
                data.decode()  # It raises unless the text is UTF-8 already.
            return data
    import charset_normalizer

    def shows_the_columns(encoding: str) -> bool:
        top = data[:_STRETCH].decode(encoding, "replace").casefold()
        return all(name.isascii() or name.casefold() in top for name in options.columns.values())

    # Among so many digits, a lone £ or ß would pass for Japanese. Other scripts come in runs.
    pages = _OTHER_SCRIPTS if re.search(rb"[\x80-\xff]{4}", data[:_LONGEST_LINE]) else ["cp1252"]
    guess = charset_normalizer.from_bytes(data, cp_isolation=_WIDE_UNICODE + pages).best()
    ranked = [guess.encoding if guess else "cp1252", *_LATIN, *_OTHER_SCRIPTS]
    encoding = next(filter(shows_the_columns, ranked), ranked[0])
    text = data.decode(encoding, "replace")
    if not encoding.startswith("utf") or "\ufffd" in text:
        remarks.note(
            f"read the text as {encoding}; if labels look wrong, give ", Option("encoding")
        )
    return text.encode()


class TextSheet(Sheet):
    """Python's csv splits the head, whose rows may be ragged, and pyarrow the rest."""

    delimiter: str

    def __init__(self, data: bytes, options: Options, remarks: Remarks) -> None:
        try:
            data = _as_utf8(data, options, remarks).rstrip(b"\x1a\0")  # DOS ends a file so.
        except (UnicodeError, LookupError) as error:
            raise ReadError(
                f"the input is not such text ({error}); check ", Option("encoding")
            ) from None
        if b"\0" in data:
            raise ReadError(
                "the input is not text, xlsx, Parquet or .npy; if it is text, give ",
                Option("encoding"),
            )
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._data = data
        # How many lines end before each stretch of the file, so that `_start_of` can find any.
        stretches = np.split(np.frombuffer(data, np.uint8), range(_STRETCH, len(data), _STRETCH))
        ends = [np.count_nonzero(stretch == ord("\n")) for stretch in stretches]
        self._ended = np.cumsum([0, *ends])
        if np.unique(self._ended, return_counts=True)[1].max() > _LONGEST_LINE // _STRETCH:
            raise ValueError("a line is over the limit of 4 MB; give each value a row of its own")

        # A few dozen long lines tell as much as many short ones.
        enough = max(
            self._start_of(_FEWEST_SNIFFED), data.find(b"\n", _SNIFFED_BYTES) + 1 or len(data)
        )
        start = data[: min(enough, self._start_of(_SNIFFED))].decode().replace("\ufeff", "")
        self.delimiter = _find_delimiter(start, options)
        if options.last_line is not None:
            data = data[: self._start_of(options.last_line + 1)]
        # Rows of delimiters alone at the end are no part of the table.
        blank = f" \t\n{self.delimiter}".encode()
        near_the_end = max(len(data) - _STRETCH, 0) if data[-_STRETCH:].strip(blank) else 0
        last_filled = near_the_end + len(data[near_the_end:].rstrip(blank))
        self._end = data.find(b"\n", last_filled) + 1 or len(data)
        self.head = list(itertools.islice(self._rows_from(1), sheets.HEAD))
        self._is_whole = len(self.head) < sheets.HEAD
        if _DECLARATION.match(start):  # Excel's "sep=;" is no row.
            self.head = self.head[1:]

    def _start_of(self, line: int) -> int:
        """The place of a line's first byte."""
        stretch = int(self._ended.searchsorted(line - 1)) - 1
        if stretch < 0 or line - 1 > self._ended[-1]:
            return 0 if stretch < 0 else len(self._data)
        first = stretch * _STRETCH
        ends = np.flatnonzero(np.frombuffer(self._data, np.uint8)[first:][:_STRETCH] == ord("\n"))
        return first + int(ends[line - 2 - self._ended[stretch]]) + 1

    def _rows_from(self, line: int) -> Iterator[Row]:
        file = io.BytesIO(self._data)
        file.seek(self._start_of(line))
        lines = iter(lambda: file.readline(self._end - file.tell()).decode(), "")
        return _split(lines if file.tell() < self._end else (), self.delimiter, line)

    def row(self, line: int) -> Sequence[Cell]:
        return next(self._rows_from(line), (line, []))[1]

    def _in_bulk(self, columns: list[int], width: int, first: int, are_even: bool) -> Rest:
        """The rows from a line on. If they are even it works in parallel, and fails if not."""
        import pyarrow.csv

        start = self._start_of(first)
        odd: dict[int, Sequence[Cell]] = {}

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            line = first - 1 + row.number
            odd[line] = next(_split([row.text], self.delimiter, line), (line, []))[1]
            return "skip"

        names = [str(j) for j in range(width)]
        wanted = sorted({str(j) for j in columns})
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(self._data)[start : self._end],
            pyarrow.csv.ReadOptions(
                use_threads=are_even, block_size=_LONGEST_LINE, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter or "\x1f",
                newlines_in_values=b'"' in self._data,
                ignore_empty_lines=False,
                invalid_row_handler=None if are_even else set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(wanted, pyarrow.string()),
                include_columns=wanted,
                include_missing_columns=True,
            ),
        )
        count = len(table) + len(odd)
        if self._start_of(first + count) != self._end:
            raise ValueError("a cell holds a line break, so rows are not lines")
        lines = np.arange(first, first + count, dtype=np.int32)
        lines = np.delete(lines, [line - first for line in odd]) if odd else lines
        if self._data.find(b"#", start, self._end) >= 0:  # Such rows may be comments.
            codes = np.frombuffer(self._data, "S1")[start - 1 : self._end]
            hashed = first + np.flatnonzero(codes[1:][codes[:-1] == b"\n"] == b"#")
            if len(hashed) > sheets.HEAD:
                raise ValueError("there are too many to fetch one at a time")
            is_usual = ~np.isin(lines, hashed)
            lines, table = lines[is_usual], table.filter(is_usual)
            odd |= {line: self.row(line) for line in hashed.tolist()}
        return Rest(lines, [table[str(j)] for j in columns], sorted(odd.items()))

    def rest(self, columns: list[int], width: int) -> Rest:
        nothing = super().rest(columns, width)
        if self._is_whole:
            return nothing
        first = self.head[-1][0] + 1
        for are_even in (True, False) if self.delimiter != " " and self.delimiter.isascii() else ():
            with contextlib.suppress(ValueError):
                return self._in_bulk(columns, width, first, are_even)
        return nothing._replace(loose=list(self._rows_from(first)))
