"""From a file to the numbers of a column, accounting for every row that is dropped."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtail.io import suspects, totals
from jtail.io.assembly import Assembly
from jtail.io.files import open_sheet
from jtail.io.layout import label
from jtail.io.options import Options, quoted
from jtail.io.report import Report

_MOST_LOOKED_AT = 2000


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
    remarks: list[str]
    warnings: list[str]


class _Reading(Assembly):
    """Tells the data among those rows from the rest."""

    def _require_one_table(self, place: int, values: np.ndarray) -> None:
        line, row = int(self.lines[place]), self.row(place)
        above = self.lines[self.lines < line].max(initial=0)
        gap = 0 < above < line - 1 or (
            place >= len(self._loose) and not any(map(label, self._sheet.row(line - 1)))
        )
        if self._body.starts_a_table(row, gap) and np.isfinite(values[self.lines > line]).any():
            raise ValueError(
                f"a second table starts on line {line}; give --last-line {line - 1} for the first, "
                f"or --header {line} for the second"
            )

    def _drop_text(self, values: np.ndarray, invalid: list[int]) -> None:
        """Cells that are not numbers are refused, unless they are plainly no data."""
        if not invalid:
            return
        end, largest = self.lines[~np.isnan(values)].max(), np.nanmax(values)
        invalid, risky = sorted(invalid, key=self.lines.__getitem__), []
        for count, place in enumerate(invalid):
            text, line = label(self.cells["column"][place]), self.lines[place]
            row = self.row(place) if count < _MOST_LOOKED_AT else ()
            if count < _MOST_LOOKED_AT // 10:
                self._require_one_table(place, values)
            is_note = line > end and len(text.split()) > 1 and not suspects.is_numberlike(text)
            is_note &= sum(bool(label(cell)) for cell in row) <= 1
            if (
                is_note
                or text == self.name("column")
                or totals.is_named([text])
                or (row and self._body.repeats_the_header(row))
            ):
                continue
            if not self._options.skip_invalid:
                raise ValueError(
                    f"line {line}: {quoted(text)} is not a number; mend it, or give --skip-invalid "
                    "to drop such rows"
                )
            if suspects.may_exceed(text, largest):
                risky.append(f"{quoted(text)} on line {line}")
        self._report.drop("with text in place of a number", self.lines[invalid])
        if risky:
            self._report.warnings.append(
                f"{len(risky)} of the dropped cells, such as {risky[0]}, may exceed every value "
                "kept, and the tail is then far too light; write them as numbers, with --censored "
                "for those that are only bounds"
            )

    def _summaries(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        if self._options.totals == "keep" or "counts" in self.roles:
            return places[:0]
        at_hand = np.flatnonzero(
            places < (len(self._loose) if len(self._loose) == len(self.lines) else 300)
        )
        sure, doubtful = totals.find_totals(
            values, lambda j: self.row(places[j]), at_hand, self._body.has_odd_label
        )
        if doubtful and self._options.totals != "drop":
            raise ValueError(
                f"line {self.lines[places[doubtful[0]]]} looks like a total of other rows; "
                "give --totals drop or --totals keep"
            )
        return places[sorted(sure + doubtful)]

    def _look_for_a_gap(self, values: np.ndarray, absent: np.ndarray) -> None:
        """Warn if the largest value is among a few rows that the only gap sets apart."""
        if self.order is not None or len(self.layout.names) < 2 or len(self._loose) < len(values):
            return
        gaps = np.flatnonzero(np.diff(self.lines) > 1) + 1
        if (
            len(gaps) == 1
            and 0.8 * len(values) < gaps[0] <= np.where(absent, -np.inf, values).argmax()
        ):
            self._report.warnings.append(
                f"the rows from line {self.lines[gaps[0]]} stand apart and hold the maximum; "
                f"if they are another table, give --last-line {self.lines[gaps[0] - 1]}"
            )

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """The column's numbers, and which rows are no data at all."""
        options, report = self._options, self._report
        values, invalid, unit = self.cells["column"].numbers(
            options.decimal, self._sheet.delimiter, report.notes
        )
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"line {self.lines[infinite.argmax()]} holds an infinite value; remove it"
            )
        absent = np.isnan(values)
        if absent.all():
            raise ValueError(
                f"{quoted(self.name('column'))} holds no numbers; check --column and --decimal"
            )
        if unit:
            report.notes += ["read the percentages as fractions: 5% is 0.05"] * (unit == "%")
            report.notes += [f"read the values in units of {quoted(unit)}"] * unit.isalpha()
        blank = np.setdiff1d(np.flatnonzero(absent), invalid)
        report.drop("with no value", self.lines[blank])
        self._drop_text(values, invalid)
        for code in _codes(options.missing):
            report.drop(f"with the code {code:.15g}", self.lines[coded := values == code])
            values[coded], absent = np.nan, absent | coded
        places = np.flatnonzero(~absent) if self.order is None else self.order[~absent[self.order]]
        if not len(places):
            raise ValueError("--missing leaves no values")
        summaries = self._summaries(
            values[places] if absent.any() or self.order is not None else values, places
        )
        report.drop("with a total or a mean", self.lines[summaries])
        gone = np.zeros(len(values), bool)
        gone[summaries], absent[summaries] = True, True
        gone[[j for j in invalid if not options.skip_invalid]] = True
        self._look_for_a_gap(values, absent)
        if not options.missing and not absent.all():
            data = (values[~absent], self.lines[~absent]) if absent.any() else (values, self.lines)
            suspects.check_codes(data[0], data[1], report)
        return values, gone

    def counts(self, used: np.ndarray) -> np.ndarray:
        options = self._options
        counts = (
            self.cells["counts"]
            .numbers(options.decimal, self._sheet.delimiter, self._report.notes)
            .values
        )
        if (
            bad := used & ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))
        ).any():
            place = int(bad.argmax())
            raise ValueError(
                f"line {self.lines[place]}: the count {quoted(label(self.cells['counts'][place]))} "
                "is not a whole number of at least 0"
            )
        return np.where(used, counts, 0)


def _codes(missing: Sequence[str]) -> list[float]:
    try:
        return [float(code) for code in missing if code != "none"]
    except ValueError:
        raise ValueError(
            f"--missing takes a number, or none; got {', '.join(map(quoted, missing))}"
        ) from None


def read_table(options: Options) -> Table:
    """Read the columns that the options name, or the only one of numbers."""
    report = Report()
    with contextlib.ExitStack() as stack:
        reading = _Reading(open_sheet(options, report.notes, stack), options, report)
        values, gone = reading.values()
    used, cells, order = ~np.isnan(values) & ~gone, reading.cells, reading.order
    kept = (~gone if gone.any() else slice(None)) if order is None else order[~gone[order]]
    groups = cells["by"].labels() if "by" in cells else None
    return Table(
        reading.name("column"),
        reading.lines[kept],
        values[kept],
        groups and (groups[0][kept], groups[1]),
        reading.counts(used)[kept] if "counts" in cells else None,
        cells["censored"].flags(used, reading.name("censored"))[kept]
        if "censored" in cells
        else None,
        report.remarks,
        report.warnings,
    )
