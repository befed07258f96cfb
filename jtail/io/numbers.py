"""Numbers as people write them. A column is read in one convention, or not at all."""

import collections
import decimal
import functools
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jtail.io.messages import Message, Option, ReadError, quoted
from jtail.io.sheet import Cell

LONGEST = 100
"""No longer cell is a number."""
_MISSING = {
    "",
    "-",
    "--",
    "---",
    "–",
    "—",
    ".",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
}
_UNIT = r"(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF|JPY|DKK|SEK|NOK|CAD|AUD|[kK]r\.?)"
# A number with its sign, currency and accountants' brackets, as in "($1,200.50)" or "5,3 %".
_WRAPPED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_UNIT})? ?(?P<open>\(?) ?(?P<inner>{_UNIT})? ?(?P<sign2>[-+]?)"
    rf"(?P<digits>[\d.,][\d.,' ]*?)(?P<exponent>[eEdD][-+]?\d+)?(?P<minus>-?) ?"
    rf"(?P<after>%|{_UNIT})? ?(?P<close>\)?)"
)
_NO_CENTS = re.compile(r"(?<=\d)([.,])--?")  # as in 50,-
_LOOKALIKES = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{ARABIC DECIMAL SEPARATOR}": ".",
        "\N{ARABIC THOUSANDS SEPARATOR}": ",",
        "\N{ZERO WIDTH SPACE}": "",
        "\N{LEFT-TO-RIGHT MARK}": "",
        "\N{RIGHT-TO-LEFT MARK}": "",
    }
)
MARKS = {"point": (".", ","), "comma": (",", ".")}
# The digits, with groups of three or, as in India, of two.
GRAMMARS = {
    name: re.compile(
        rf"(?:\d+|(?!0)\d{{1,3}}([{group}' ])(?:\d{{2,3}}\1)*\d{{3}})(?:[{mark}]\d*)?|[{mark}]\d+"
    )
    for name, (mark, group) in MARKS.items()
}
_SIMPLE = re.compile(r"-?\d+(\.\d+)?(e[-+]?\d+)?", re.ASCII)
# A number with any short text before or after it, as in "12 kg".
_AFFIXED = re.compile(
    r"(?P<before>[^\s\d<>~=#+-]{1,4}\s|[^\W\d]{1,3}\.|[A-Z]{0,2}[^\w\s<>~=#+(*.,'\"-]\s?|)"
    r"(?P<number>[-+−]?\d(?:[\d.,'’\s]*\d)?(?:[.,/][-–]{1,2})?)"
    r"(?P<after>\s?(?:[^\s\d.,:+*)/-]\S{0,11})?)"
)


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    return cell is None or cell != cell


def _is_stored_number(cell: Cell) -> bool:
    return isinstance(cell, int | float | decimal.Decimal) and not isinstance(cell, bool)


def read_number(cell: Cell, convention: str) -> tuple[float, str] | None:
    """A cell's value and unit, if it is a number in this convention."""
    if not isinstance(cell, str):
        return (float(cell), "") if _is_stored_number(cell) else None
    if convention == "point" and _SIMPLE.fullmatch(cell):
        return float(cell), ""
    return _read_text(cell, convention) if len(cell) <= LONGEST else None


@functools.lru_cache(maxsize=2**12)  # The first rows are read several times, to find the layout.
def _read_text(cell: str, convention: str) -> tuple[float, str] | None:
    if any(unicodedata.category(c) == "No" for c in cell):  # such as ² or ½
        return None
    text = (
        unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).strip().lstrip("'=").strip('"')
    )
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return -math.inf if text[0] == "-" else math.inf, ""
    parts = _WRAPPED.fullmatch(_NO_CENTS.sub(r"\g<1>00", " ".join(text.removesuffix("/-").split())))
    if not parts or bool(parts["open"]) != bool(parts["close"]):
        return None
    signs = parts["sign"] + parts["sign2"] + parts["minus"] + parts["open"]
    if len(signs) > 1 or not GRAMMARS[convention].fullmatch(parts["digits"]):
        return None
    mark = MARKS[convention][0]
    digits = "".join("." if c == mark else c for c in parts["digits"] if c.isdigit() or c == mark)
    unit = parts["before"] or parts["inner"] or parts["after"] or ""
    exponent = int((parts["exponent"] or "e0")[1:]) - 2 * (unit == "%")
    return float(f"{'-' if signs in ('-', '(') else ''}{digits}e{exponent}"), unit


def looks_numeric(cell: Cell) -> bool:
    """Whether a cell is a number in either convention."""
    if isinstance(cell, str) and _SIMPLE.fullmatch(cell):
        return True
    return not is_missing(cell) and any(read_number(cell, convention) for convention in MARKS)


def decimal_mark(
    cells: Sequence[Cell],
    lines: Sequence[int] | np.ndarray,
    delimiter: str | None,
    remarks: list[Message],
) -> str:
    """The decimal mark, from the cells that can be read in only one way."""
    proof: dict[str, int] = {}
    doubtful = []
    for j, cell in enumerate(cells):
        if isinstance(cell, str) and ("," in cell or ("." in cell and "point" not in proof)):
            readable = [name for name in MARKS if read_number(cell, name)]
            if len(readable) == 1:
                proof.setdefault(readable[0], j)
            elif readable:
                doubtful.append(j)
    if len(proof) == 2:
        first, second = (f"{quoted(cells[j])} on line {lines[j]}" for j in proof.values())
        raise ReadError(
            f"the column mixes decimal marks: {first}, and {second}. Mend the file, or give ",
            Option("decimal"),
            " with ",
            Option("skip_invalid", True),
        )
    if proof or not doubtful:
        return next(iter(proof), "point")
    # Three decimals on every value is how programs print; thousands would leave some without.
    every = len(doubtful) == sum(map(looks_numeric, cells))
    if every and delimiter != ";" and all(_SIMPLE.fullmatch(cells[j].strip()) for j in doubtful):
        cause = (
            f"read {quoted(cells[doubtful[0]])} with a decimal point; if it marks thousands, give "
        )
        remarks.append(Message(cause, Option("decimal", "comma")))
        return "point"
    line = int(lines[doubtful[0]])
    raise ReadError(
        f"{quoted(cells[doubtful[0]])} on line {line} could have a decimal mark or a thousands "
        "separator; give ",
        Option("decimal", "point"),
        " or ",
        Option("decimal", "comma"),
        line=line,
    )


def loose_unit(cells: Sequence[Cell]) -> tuple[str, str] | None:
    """The text before and after the number, if most cells share some that is no known currency."""
    filled = [cell for cell in cells if not is_missing(cell)]
    texts = (cell.strip() for cell in filled if isinstance(cell, str) and not looks_numeric(cell))
    counts = collections.Counter(
        (m["before"].strip(), m["after"].strip())
        for m in map(_AFFIXED.fullmatch, texts)
        if m and looks_numeric(m["number"]) and not re.match(r"0\d", m["number"])
    )
    return next((unit for unit, count in counts.items() if 2 * count > len(filled)), None)


def without_unit(cell: Cell, unit: tuple[str, str] | None) -> Cell:
    """The number in a cell that has this unit. Any other cell is left as it is."""
    parts = unit and isinstance(cell, str) and _AFFIXED.fullmatch(cell.strip())
    return (
        parts["number"]
        if parts and (parts["before"].strip(), parts["after"].strip()) == unit
        else cell
    )


def parse(
    cells: Sequence[Cell], lines: Sequence[int] | np.ndarray, convention: str
) -> tuple[np.ndarray, list[int], str]:
    """The values, with NaN for the rest; the places of cells that are not numbers; the unit."""
    values = np.full(len(cells), math.nan)
    invalid = []
    units: dict[str, int] = {}
    for j, cell in enumerate(cells):
        if number := read_number(cell, convention):
            value, unit = number
            values[j] = value
            if value and not math.isnan(value):  # Zero is the same in every unit.
                units.setdefault(unit, j)
        elif not is_missing(cell):
            invalid.append(j)
    if "%" not in units:
        units.pop("", None)
    if len(units) > 1:
        first, second, *_ = (f"{quoted(cells[j])} on line {lines[j]}" for j in units.values())
        raise ValueError(f"the column mixes units: {first}, and {second}; convert them to one")
    return values, invalid, next(iter(units), "")
