"""What separates the columns of a text file."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from jtail.io.messages import Option, ReadError, quoted
from jtail.io.numbers import looks_numeric
from jtail.io.options import Options
from jtail.io.sheet import Row

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_QUOTED = re.compile(r'(?<![^,;\t| \n])"(?:[^"]|"")*"(?![^,;\t| \r\n])')
DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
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
        for _, row in itertools.islice(split(io.StringIO(text, newline=None), delimiter), 1000):
            if any(cell.strip() for cell in row):
                rows.append(row)
    except ValueError:
        return rows if len(rows) > 20 else []
    return rows


def _is_even(rows: list[Sequence[str]]) -> bool:
    return len(set(map(len, rows))) == 1 and len(rows[0]) > 1


def _width(rows: list[Sequence[str]]) -> int:
    return collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def find_delimiter(text: str, options: Options) -> str:
    """What separates the columns; "" if there is only one."""
    if options.delimiter is not None:
        delimiter = _NAMED.get(options.delimiter, options.delimiter)
        if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
            raise ReadError(Option("delimiter"), " is one character, or tab, space or none")
        return delimiter
    if declared := DECLARATION.match(text):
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
