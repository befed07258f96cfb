"""From a file to the numbers of a column, accounting for every row that is dropped."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail.io import rows as table_rows
from jtail.io import suspects, totals
from jtail.io.assembly import Assembly
from jtail.io.cells import ParsedColumn
from jtail.io.dates import parse_dates
from jtail.io.files import open_sheet
from jtail.io.messages import Message, Option, Options, ReadError, Remarks, quoted
from jtail.io.numbers import looks_numeric
from jtail.io.sheet import Cell, label

_MOST_LOOKED_AT = 2000

_ROWS_AT_HAND = 300
_NEARBY = 12
_THOUSANDS = re.compile(r"[-$€£(]{0,2}[1-9]\d{0,2}")
_HUNDREDS = re.compile(r"\d{3}(\.\d+)?\)?")
_OPEN_BUCKET = re.compile(r"[>≥]=? ?\d.*|\d.*\+|∞|\+∞|(?i:more|over .*|above .*)")


class Columns(NamedTuple):
    """The rows of data, in the file's order."""

    name: str
    lines: np.ndarray
    values: np.ndarray
    """NaN where a row has none."""
    remarks: list[Message]
    warnings: list[Message]
    groups: tuple[np.ndarray, list[str]] | None = None
    """Each row's place in the list of labels."""
    counts: np.ndarray | None = None
    censored: np.ndarray | None = None
    weights: np.ndarray | None = None
    dates: np.ndarray | None = None


class _Reading(Assembly):
    """Tells the data among those rows from the rest."""

    def _is_another_table(self, line: int) -> bool:
        """Whether what follows a repeated header differs in kind from what came before."""
        places = range(len(self.lines))
        here = int(np.searchsorted(self.lines, line))
        parts = places[:_NEARBY], places[:here][-_NEARBY:], places[here + 1 :][:_NEARBY]
        first, before, after = ([self.row(place) for place in part] for part in parts)
        title = table_rows.new_title(self._above_the_table, before[-1]) if before else ""
        is_keyed = self.roles["column"] > 0
        if is_keyed and table_rows.keys_change_their_form(before, after):
            return True
        if title and is_keyed and table_rows.keys_start_again(first, after):
            return True
        if title:
            cause = f"the header comes again on line {line}, under another title; if that table is "
            self._report.warn(cause, "not to be joined on, give ", Option("last_line", line - 1))
        return False

    def _require_whole_numbers_in_cells(self) -> None:
        """Refuse a number that a comma has split, with its thousands in one cell."""
        codes, labels = self.cells["overflow"].labels()
        is_an_end = np.array([bool(_HUNDREDS.fullmatch(text)) for text in labels])
        if any(looks_numeric(text) for text in np.array(labels)[~is_an_end]):
            return  # The next column holds numbers of its own.
        cells = self.cells["column"]
        places = np.flatnonzero(is_an_end[codes])[:_MOST_LOOKED_AT]
        if not len(places) or not all(_THOUSANDS.fullmatch(label(cells[j])) for j in places):
            return
        place = places[0]
        line = int(self.lines[place])
        end = labels[codes[place]]
        cause = (
            f"line {line}: {quoted(label(cells[place]) + ',' + end)} looks like one number that "
            "its comma has split in two cells; put quotation marks around it"
        )
        # Without decimals, words or short rows to tell by, it may be a sparse column of its own.
        has_decimals = any("." in label(cells[j]) for j in range(min(len(self.lines), _NEARBY)))
        has_words = (~is_an_end).sum() > 1 or self._body.width <= self.roles["overflow"]
        if (has_decimals and "." in end) or has_words:
            raise ReadError(cause, line=line)
        self._report.warn(cause)

    def _require_one_table(self, place: int, values: np.ndarray) -> None:
        line = int(self.lines[place])
        line_above = self.lines[self.lines < line].max(initial=0)
        after_a_gap = 0 < line_above < line - 1
        if not after_a_gap and place >= len(self._loose):  # The bulk keeps its blank rows.
            after_a_gap = not any(map(label, self._sheet.row(line - 1)))
        row = self.row(place)
        is_a_header = self._body.starts_a_table(row, after_a_gap)
        if self._body.repeats_the_header(row):
            is_a_header = self._is_another_table(line)
        if is_a_header and np.isfinite(values[self.lines > line]).any():
            raise ReadError(
                f"a second table starts on line {line}; give ",
                Option("last_line", line - 1),
                " for the first, or ",
                Option("header", line),
                " for the second",
                line=line,
            )

    def _is_plainly_no_data(self, text: str, row: Sequence[Cell], below_the_data: bool) -> bool:
        """Whether a cell is a footnote, a repeated header or the name of a total."""
        is_prose = len(text.split()) > 1 and not suspects.is_numberlike(text)
        stands_alone = sum(bool(label(cell)) for cell in row) <= 1
        if below_the_data and is_prose and stands_alone:
            return True
        repeats_the_header = len(row) > 0 and self._body.repeats_the_header(row)
        return repeats_the_header or text == self.name("column") or totals.is_named([text])

    def _drop_text(self, values: np.ndarray, invalid: list[int]) -> None:
        """Cells that are not numbers are refused, unless they are plainly no data."""
        if not invalid:
            return
        last_line = self.lines[~np.isnan(values)].max()
        largest = np.nanmax(values)
        risky = []
        for count, place in enumerate(invalid):
            text = label(self.cells["column"][place])
            line = int(self.lines[place])
            # Fetching a row is slow, so only the first ones are looked at.
            row = self.row(place) if count < _MOST_LOOKED_AT else ()
            if count < _MOST_LOOKED_AT // 10:
                self._require_one_table(place, values)
            if self._is_plainly_no_data(text, row, below_the_data=line > last_line):
                continue
            if not self._options.skip_invalid:
                raise ReadError(
                    f"line {line}: {quoted(text)} is not a number; mend it, or give ",
                    Option("skip_invalid", True),
                    " to drop such rows",
                    line=line,
                )
            if suspects.may_exceed(text, largest):
                risky.append(f"{quoted(text)} on line {line}")
        self._report.drop("with text in place of a number", self.lines[invalid])
        if risky:
            self._report.warn(
                f"{len(risky)} of the dropped cells, such as {risky[0]}, may exceed every value "
                "kept, and the tail is then far too light; write them as numbers, with ",
                Option("censored"),
                " for those that are only bounds",
            )

    def _summaries(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        if self._options.totals == "keep" or "counts" in self.roles:
            return places[:0]
        all_are_loose = len(self._loose) == len(self.lines)
        at_hand = np.flatnonzero(places < (len(self._loose) if all_are_loose else _ROWS_AT_HAND))
        sure, doubtful = totals.find_totals(
            values, lambda j: self.row(places[j]), at_hand, self._body.has_odd_label
        )
        if doubtful and self._options.totals != "drop":
            line = int(self.lines[places[doubtful[0]]])
            raise ReadError(
                f"line {line} looks like a total of other rows; give ",
                Option("totals", "drop"),
                " or ",
                Option("totals", "keep"),
                line=line,
            )
        return places[sorted(sure + doubtful)]

    def _look_for_a_gap(self, values: np.ndarray, absent: np.ndarray) -> None:
        """Warn if the largest value is among a few rows that the only gap sets apart."""
        if len(self.layout.names) < 2 or len(self._loose) < len(values):
            return
        gaps = np.flatnonzero(np.diff(self.lines) > 1) + 1
        place_of_largest = np.where(absent, -np.inf, values).argmax()
        if len(gaps) == 1 and 0.8 * len(values) < gaps[0] <= place_of_largest:
            self._report.warn(
                f"the rows from line {self.lines[gaps[0]]} stand apart and hold the maximum; "
                "if they are another table, give ",
                Option("last_line", int(self.lines[gaps[0] - 1])),
            )

    def _numbers(self, role: str) -> ParsedColumn:
        return self.cells[role].numbers(self._options.decimal, self._sheet.delimiter, self._report)

    def _require_finite_numbers(self, values: np.ndarray) -> None:
        if np.isinf(values).any() and not self._options.binned:
            line = int(self.lines[np.isinf(values).argmax()])
            raise ReadError(f"line {line} holds an infinite value; remove it", line=line)
        if np.isnan(values).all():
            raise ReadError(
                f"{quoted(self.name('column'))} holds no numbers; check ",
                Option("column"),
                " and ",
                Option("decimal"),
            )

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """The column's numbers, and which rows are no data at all."""
        report = self._report
        if "overflow" in self.roles:
            self._require_whole_numbers_in_cells()
        values, invalid, unit = self._numbers("column")
        if self._options.binned:
            open_ended = [
                j for j in invalid if _OPEN_BUCKET.fullmatch(label(self.cells["column"][j]))
            ]
            values[open_ended] = np.inf
            invalid = sorted(set(invalid) - set(open_ended))
        self._require_finite_numbers(values)
        if unit == "%":
            report.note("read the percentages as fractions: 5% is 0.05")
        elif unit.isalpha():
            report.note(f"read the values in units of {quoted(unit)}")

        absent = np.isnan(values)
        report.drop("with no value", self.lines[np.setdiff1d(np.flatnonzero(absent), invalid)])
        numeric_codes, words = _codes(self._options.missing)
        for word in words:
            coded = {
                j for j in invalid if label(self.cells["column"][j]).casefold() == word.casefold()
            }
            report.drop(f"with the code {quoted(word)}", self.lines[sorted(coded)])
            invalid = [j for j in invalid if j not in coded]
        self._drop_text(values, invalid)
        for code in numeric_codes:
            is_coded = values == code
            report.drop(f"with the code {code:.15g}", self.lines[is_coded])
            values[is_coded] = np.nan
            absent |= is_coded
        if absent.all():
            raise ReadError(Option("missing"), " leaves no values")

        # A large column is copied only if it has to be.
        places = np.flatnonzero(~absent)
        summaries = self._summaries(values[places] if absent.any() else values, places)
        report.drop("with a total or a mean", self.lines[summaries])
        absent[summaries] = True
        is_no_data = np.zeros(len(values), bool)
        is_no_data[summaries] = True
        if not self._options.skip_invalid:  # A skipped cell stays, as a missing value.
            is_no_data[invalid] = True

        self._look_for_a_gap(values, absent)
        if "none" not in self._options.missing and not (absent.all() or self._options.binned):
            present = ~absent if absent.any() else slice(None)
            may_refuse = not numeric_codes
            suspects.check_codes(values[present], self.lines[present], report, may_refuse)
        return values, is_no_data

    def amounts(self, role: str, used: np.ndarray) -> np.ndarray:
        """The counts or the weights."""
        amounts = self._numbers(role).values
        is_bad = used & ~(np.isfinite(amounts) & (amounts >= 0))
        if role == "counts":
            is_bad |= used & (amounts != np.floor(amounts))
        if is_bad.any():
            place = int(is_bad.argmax())
            line = int(self.lines[place])
            kind = "whole number" if role == "counts" else "number"
            hint = (
                ("; for weights, give ", Option("weights")) if 0 < amounts[place] < np.inf else ()
            )
            raise ReadError(
                f"line {line}: the {role[:-1]} {quoted(label(self.cells[role][place]))} is not a "
                f"{kind} of at least 0",
                *hint,
                line=line,
            )
        return np.where(used, amounts, 0)


def _codes(missing: Sequence[str]) -> tuple[list[float], list[str]]:
    """Split the codes for a missing value into numbers and words."""
    numbers = []
    words = []
    for code in missing:
        try:
            numbers.append(float(code))
        except ValueError:
            words.append(label(code))
    return numbers, [word for word in words if word != "none"]


def read_table(options: Options) -> Columns:
    """Read the columns that the options name, or the only one of numbers."""
    report = Remarks()
    with contextlib.ExitStack() as stack:
        reading = _Reading(open_sheet(options, report, stack), options, report)
        values, is_no_data = reading.values()

    used = ~np.isnan(values) & ~is_no_data
    further: dict[str, Any] = {}
    if "dates" in reading.cells:
        further["dates"] = parse_dates(
            *reading.cells["dates"].labels(), used, reading.lines, report
        )
        is_no_data |= np.isnat(further["dates"])  # With no date and no value, it is no observation.
    for role in reading.cells.keys() & {"counts", "weights"}:
        further[role] = reading.amounts(role, used)
    if "censored" in reading.cells:
        further["censored"] = reading.cells["censored"].flags(used, reading.name("censored"))
    kept = ~is_no_data if is_no_data.any() else slice(None)  # A slice copies nothing.
    further = {role: column[kept] for role, column in further.items()}
    if "by" in reading.cells:
        codes, labels = reading.cells["by"].labels()
        further["groups"] = codes[kept], labels
        suspects.check_labels([labels[code] for code in np.unique(codes[used])], report)
    lines = reading.lines[kept]
    name = reading.name("column")
    return Columns(name, lines, values[kept], report.remarks, report.warnings, **further)
