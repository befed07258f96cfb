"""A column of dates. pandas parses them, once it is clear which column they are in."""

import re
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from jtail.io.layout import Layout, describe
from jtail.io.messages import Option, ReadError, Remarks, quoted
from jtail.io.sheet import Row, cell_at, label

_WRITTEN_OUT = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?\b|\d{4}-\d\d$|\d\d?([-/.])\d\d?\1\d\d(\d\d)?\b|\d{4}-\d\d-\d\dT"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d|[A-Za-z]{3,9}\.? \d\d?, \d{4}"
)
_NAME_OF_DATES = re.compile(r"(?i)date|datum|time|timestamp|day|month|year|yyyy(mm(dd)?)?")
_DIGITS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d"}
_SHORT_YEARS = "%d{0}%m{0}%y", "%m{0}%d{0}%y", "%d{0}%b{0}%y"


def only_date_column(layout: Layout, rows: list[Row], taken: Collection[int]) -> int:
    """The column of dates when none is named: by its cells, or for bare digits by its name."""

    def mostly(pattern: str | re.Pattern[str], column: int) -> bool:
        cells = [label(cell_at(row, column)) for _, row in rows[:50]]
        return 2 * sum(bool(re.match(pattern, cell)) for cell in cells) > len(cells)

    free = [j for j in range(len(layout.names)) if j not in taken]
    columns = [j for j in free if mostly(_WRITTEN_OUT, j)] or [
        j
        for j in free
        if _NAME_OF_DATES.fullmatch(layout.names[j]) and mostly(r"[12]\d{3}(\d\d){0,2}$", j)
    ]
    if len(columns) == 1:
        return columns[0]
    found = ", ".join(quoted(describe(layout, j)) for j in columns)
    cause = f"several columns hold dates ({found})" if columns else "no column holds dates"
    raise ReadError(f"{cause}; name one with ", Option("dates"), ", or give ", Option("per"))


def _formats(example: str) -> list[str]:
    from pandas.tseries.api import guess_datetime_format

    if example.isdecimal():
        return [_DIGITS[len(example)]] if len(example) in _DIGITS else []
    if re.match(r"\d{4}[-/.]", example):
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(example, dayfirst=first) for first in (True, False)]
    short = [form.format(mark) for form in _SHORT_YEARS for mark in "/-."]
    return list(dict.fromkeys(filter(None, guesses))) or short


def _disorder(dates: np.ndarray) -> tuple[int, float]:
    """How often the dates turn back, and then their longest step."""
    steps = np.diff(dates[~np.isnat(dates)]).astype(float)
    return min((steps < 0).sum(), (steps > 0).sum()), np.abs(steps).max(initial=0)


def parse_dates(
    codes: np.ndarray,
    labels: list[str],
    used: np.ndarray,
    lines: np.ndarray,
    remarks: Remarks,
) -> np.ndarray:
    """Each row's date, from its place among the distinct labels. A row that is used needs one."""
    import pandas as pd

    def parsed(form: str) -> np.ndarray:
        dates: Any = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
        return dates.tz_localize(None).to_numpy()[codes]

    example = labels[codes[used.argmax()]]
    readings = {form: parsed(form) for form in _formats(example)}
    failures = {form: used & np.isnat(dates) for form, dates in readings.items()}
    whole = [form for form in readings if not failures[form].any()]
    if not whole:
        place = int(min(failures.values(), key=np.sum, default=used).argmax())
        raise ReadError(
            f"line {lines[place]}: {quoted(labels[codes[place]])} is not a date like the others; "
            "write each as 2024-01-31, or name another column with ",
            Option("dates"),
            line=int(lines[place]),
        )
    disorder = {form: _disorder(readings[form][used]) for form in whole}
    form, *others = sorted(whole, key=disorder.__getitem__)
    if others and (differs := used & (readings[form] != readings[others[0]])).any():
        place = int(differs.argmax())
        if disorder[form][0] or disorder[form] == disorder[others[0]]:
            raise ReadError(
                f"line {lines[place]}: {quoted(labels[codes[place]])} could have the day or the "
                "month first, and the order of the rows does not tell; write each as 2024-01-31",
                line=int(lines[place]),
            )
        order = "day" if form.index("%d") < form.index("%m") else "month"
        remarks.note(f"read the dates with the {order} first, which spaces them best")
    return readings[form]
