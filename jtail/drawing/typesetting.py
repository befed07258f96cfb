"""Text and tables for a terminal, Markdown, LaTeX or a notebook. A user's text is escaped."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

TextTable = Sequence[Sequence[str]]
"""Its first row is the heading."""

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line's end, these two would be read as its options.
    "*": "{*}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "ℓ": r"$\ell$",
}
_LATEX |= {chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)}
_LATEX |= {
    letter: "$\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda") + "$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}


def printable(text: str) -> str:
    """The text on one line, with control characters spelt out so that they do nothing."""
    return "".join(c if c.isprintable() or c == "\xa0" else ascii(c)[1:-1] for c in text)


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def for_a_spreadsheet(cell: object) -> object:
    """A cell for a CSV file. A quotation mark keeps text from being run as a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def number(value: float, digits: int) -> str:
    """A figure to so many decimals, or nothing if there is none."""
    return "" if math.isnan(value) else f"{value:.{digits}f}"


def markdown(table: TextTable, labels: int) -> str:
    """The first `labels` columns hold names, and the rest numbers."""

    def line(cells: Sequence[str]) -> str:
        escaped = (re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", _one_line(c)) for c in cells)
        return f"| {' | '.join(escaped)} |"

    rule = "|" + "---|" * labels + "---:|" * (len(table[0]) - labels)
    return "\n".join([line(table[0]), rule, *map(line, table[1:])])


def latex(table: TextTable, labels: int) -> str:
    """Set a table in LaTeX. Rows that share their first cell form a group, which names it once."""
    lines = [rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(table[0]) - labels)}}}"]
    for j, cells in enumerate(table):
        starts = j < 2 or cells[0] != table[j - 1][0]
        names = [cells[0] if starts else "", *cells[1:labels]]
        escaped = ["".join(_LATEX.get(c, c) for c in _one_line(name)) for name in names]
        figures = [cell.replace("-", "$-$") for cell in cells[labels:]]
        lines += [r"\hline"] * starts + [" & ".join(escaped + figures) + r" \\"]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


_MOST_ROWS = 60


def as_html(title: str, columns: Mapping[str, object], notes: Iterable[str] = ()) -> str:
    """A titled table of columns that broadcast together, with notes below it."""
    import numpy as np  # The command imports this file, and may need neither.
    import pandas as pd

    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    frame = pd.DataFrame({name: a.ravel() for name, a in zip(columns, arrays, strict=True)})
    frame = frame.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    table = frame.to_html(
        index=False, na_rep="", max_rows=_MOST_ROWS, float_format="{:.4g}".format, escape=True
    )
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<div><p><strong>{html.escape(title)}</strong></p>{table}{paragraphs}</div>"
