"""From a file to the numbers of a column, accounting for every row that is dropped."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail.io import suspects, totals
from jtail.io.assembly import Assembly
from jtail.io.cells import ParsedColumn
from jtail.io.files import open_sheet
from jtail.io.layout import label
from jtail.io.messages import Message, Option, ReadError, quoted
from jtail.io.options import Options
from jtail.io.report import Report
from jtail.io.sheet import Cell

_MOST_LOOKED_AT = 2000

_ROWS_AT_HAND = 300


class Table(NamedTuple):
    """The rows of data, in the file's order."""

    name: str
    lines: np.ndarray
    values: np.ndarray
    """NaN where a row has none."""
    groups: tuple[np.ndarray, list[str]] | None
    """Each row's place in the list of labels."""
    counts: np.ndarray | None
    censored: np.ndarray | None
    remarks: list[Message]
    warnings: list[Message]


class _Reading(Assembly):
    """Tells the data among those rows from the rest."""

    def _require_one_table(self, place: int, values: np.ndarray) -> None:
        line = int(self.lines[place])
        line_above = self.lines[self.lines < line].max(initial=0)
        after_a_gap = 0 < line_above < line - 1
        if not after_a_gap and place >= len(self._loose):  # The bulk keeps its blank rows.
            after_a_gap = not any(map(label, self._sheet.row(line - 1)))
        is_a_header = self._body.starts_a_table(self.row(place), after_a_gap)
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
        invalid = sorted(invalid, key=self.lines.__getitem__)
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
            warning = Message(
                f"{len(risky)} of the dropped cells, such as {risky[0]}, may exceed every value "
                "kept, and the tail is then far too light; write them as numbers, with ",
                Option("censored"),
                " for those that are only bounds",
            )
            self._report.warnings.append(warning)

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
        if self.order is not None or len(self.layout.names) < 2 or len(self._loose) < len(values):
            return
        gaps = np.flatnonzero(np.diff(self.lines) > 1) + 1
        place_of_largest = np.where(absent, -np.inf, values).argmax()
        if len(gaps) == 1 and 0.8 * len(values) < gaps[0] <= place_of_largest:
            warning = Message(
                f"the rows from line {self.lines[gaps[0]]} stand apart and hold the maximum; "
                "if they are another table, give ",
                Option("last_line", int(self.lines[gaps[0] - 1])),
            )
            self._report.warnings.append(warning)

    def _numbers(self, role: str) -> ParsedColumn:
        return self.cells[role].numbers(
            self._options.decimal, self._sheet.delimiter, self._report.notes
        )

    def _require_finite_numbers(self, values: np.ndarray) -> None:
        if np.isinf(values).any():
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
        values, invalid, unit = self._numbers("column")
        self._require_finite_numbers(values)
        if unit == "%":
            report.notes.append(Message("read the percentages as fractions: 5% is 0.05"))
        elif unit.isalpha():
            report.notes.append(Message(f"read the values in units of {quoted(unit)}"))

        absent = np.isnan(values)
        report.drop("with no value", self.lines[np.setdiff1d(np.flatnonzero(absent), invalid)])
        self._drop_text(values, invalid)
        for code in _codes(self._options.missing):
            is_coded = values == code
            report.drop(f"with the code {code:.15g}", self.lines[is_coded])
            values[is_coded] = np.nan
            absent |= is_coded
        if absent.all():
            raise ReadError(Option("missing"), " leaves no values")

        # A large column is copied only if it has to be.
        places = np.flatnonzero(~absent) if self.order is None else self.order[~absent[self.order]]
        in_order = values[places] if absent.any() or self.order is not None else values
        summaries = self._summaries(in_order, places)
        del in_order
        report.drop("with a total or a mean", self.lines[summaries])
        absent[summaries] = True
        is_no_data = np.zeros(len(values), bool)
        is_no_data[summaries] = True
        if not self._options.skip_invalid:  # A skipped cell stays, as a missing value.
            is_no_data[invalid] = True

        self._look_for_a_gap(values, absent)
        if not self._options.missing and not absent.all():
            present = ~absent if absent.any() else slice(None)
            suspects.check_codes(values[present], self.lines[present], report)
        return values, is_no_data

    def counts(self, used: np.ndarray) -> np.ndarray:
        counts = self._numbers("counts").values
        is_bad = used & ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))
        if is_bad.any():
            place = int(is_bad.argmax())
            line = int(self.lines[place])
            raise ReadError(
                f"line {line}: the count {quoted(label(self.cells['counts'][place]))} is not a "
                "whole number of at least 0",
                line=line,
            )
        return np.where(used, counts, 0)


def _codes(missing: Sequence[str]) -> list[float]:
    try:
        return [float(code) for code in missing if code != "none"]
    except ValueError:
        given = ", ".join(map(quoted, missing))
        raise ReadError(Option("missing"), f" takes a number, or none; got {given}") from None


def read_table(options: Options) -> Table:
    """Read the columns that the options name, or the only one of numbers."""
    report = Report()
    with contextlib.ExitStack() as stack:
        reading = _Reading(open_sheet(options, report.notes, stack), options, report)
        values, is_no_data = reading.values()

    used = ~np.isnan(values) & ~is_no_data
    kept: Any
    if reading.order is not None:
        kept = reading.order[~is_no_data[reading.order]]
    else:
        kept = ~is_no_data if is_no_data.any() else slice(None)  # A slice copies nothing.
    groups = counts = censored = None
    if "by" in reading.cells:
        codes, labels = reading.cells["by"].labels()
        groups = codes[kept], labels
    if "counts" in reading.cells:
        counts = reading.counts(used)[kept]
    if "censored" in reading.cells:
        censored = reading.cells["censored"].flags(used, reading.name("censored"))[kept]
    return Table(
        name=reading.name("column"),
        lines=reading.lines[kept],
        values=values[kept],
        groups=groups,
        counts=counts,
        censored=censored,
        remarks=report.remarks,
        warnings=report.warnings,
    )
