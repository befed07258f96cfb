"""Text files: their encoding, and what separates their columns."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

from jtail.io.numbers import looks_numeric
from jtail.io.options import Options, quoted

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gb18030"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)


def _legacy_encoding(data: bytes, names: list[str]) -> str:
    """A code page in which the columns asked for appear, or else the likeliest one."""
    import charset_normalizer

    mended = data[: 2**20].decode("utf-8", "replace")
    if 2 * mended.count("\ufffd") < sum(not c.isascii() for c in mended):
        return "utf-8"  # with a few stray bytes
    for encoding in _CODE_PAGES if not all(name.isascii() for name in names) else ():
        head = data[: 2**16].decode(encoding, "replace").casefold()
        if all(name.casefold() in head for name in names):
            return encoding
    # Western text has lone accented letters; other scripts have long runs of such bytes.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    guess = charset_normalizer.from_bytes(data[: 2**20]).best()
    return guess.encoding if guess else "latin-1"


def decode(data: bytes, options: Options, remarks: list[str]) -> str:
    """The text. A guess at a code page can change labels but not digits, and is announced."""
    if data.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")):
        raise ValueError("the input is compressed; unpack it, or pipe it in with - as the file")
    encoding = options.encoding or next((e for m, e in _MARKS.items() if data.startswith(m)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            encoding = _legacy_encoding(data, [n for n in (options.column, options.by) if n])
            text = data.decode(encoding, "replace")
            remarks.append(f"read the text as {encoding}; if labels look wrong, give --encoding")
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"cannot read the input as text ({error}); give --encoding") from None
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(
            "the input is not text, xlsx, Parquet or .npy; if it is text, give --encoding"
        )
    return text


def split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of the line on which it ends."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if not (reader.line_num == 1 and _DECLARATION.match(text)):
                yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} cannot be split into cells ({error}); check its quotation "
            "marks, or give --delimiter"
        ) from None


def _head(text: str, delimiter: str) -> list[list[str]]:
    rows = []
    try:
        for _, row in itertools.islice(split(text[: 2**20], delimiter), 1000):
            if any(cell.strip() for cell in row):
                rows.append(row)
    except ValueError:
        return rows if len(rows) > 20 else []
    return rows


def _width(rows: list[list[str]]) -> int:
    return collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def find_delimiter(text: str, options: Options) -> str:
    """What separates the columns; "" if there is only one."""
    if options.delimiter is not None:
        delimiter = _NAMED.get(options.delimiter, options.delimiter)
        if len(delimiter) > 1:
            raise ValueError("--delimiter is one character, or tab, space or none")
        return delimiter
    if declared := _DECLARATION.match(text):
        return declared[1]
    for delimiter in "\t;|":
        if _width(_head(text, delimiter)) > 1:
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
        raise ValueError(
            f"{quoted(body[0])} could be one number or several columns; give --delimiter none "
            f"or --delimiter {'space' if delimiter == ' ' else delimiter}"
        )
    return ""
