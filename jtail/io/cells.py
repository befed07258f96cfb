"""The cells of one column, wherever the sheet holds them, as numbers, labels or flags."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from jtail.io import numbers
from jtail.io.layout import label
from jtail.io.options import quoted
from jtail.io.sheet import Cell, Column, cell_of

_WITNESSES = 2000
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), False
)


class Numbers(NamedTuple):
    values: np.ndarray
    """NaN where there is none."""
    invalid: list[int]
    """The places of the cells that are neither numbers nor missing."""
    unit: str


def _stored_numbers(column: Column) -> np.ndarray | None:
    if isinstance(column, np.ndarray):
        return column.astype(float) if column.dtype.kind in "iuf" else None
    import pyarrow

    kinds = pyarrow.types.is_integer, pyarrow.types.is_floating, pyarrow.types.is_decimal
    if not any(is_kind(column.type) for is_kind in kinds):
        return None
    return column.cast("float64", safe=False).to_numpy()


def _as_text(column: Column) -> Column:
    import pyarrow

    return (pyarrow.chunked_array([column]) if isinstance(column, np.ndarray) else column).cast(
        "string"
    )


def _plain_numbers(text: Column, convention: str, model: Cell) -> np.ndarray:
    """The cells that are bare numbers, or are written just as the model cell is; else NaN."""
    import pyarrow
    from pyarrow import compute

    mark, group = numbers.MARKS[convention]
    around = re.fullmatch(r"([^\d(-]*)[\d.,' ]*\d([^\d%)-]*)", str(model))
    before, after = around.groups() if around and not _looks_bare(model) else ("", "")
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+"
    pattern = rf"^ *\Q{before.lstrip()}\E-?(?:\d+|{grouped})(?:[{mark}]\d+)?\Q{after.rstrip()}\E *$"

    def of_chunk(chunk: Column) -> np.ndarray:
        if convention == "point" and not before + after:
            with contextlib.suppress(pyarrow.ArrowInvalid):
                return chunk.cast("float64").to_numpy(zero_copy_only=False)
            pattern_here = pattern + r"|^-?\d+(?:\.\d+)?[eE][-+]?\d{1,2}$"
        else:
            pattern_here = pattern
        chunk = compute.if_else(compute.match_substring_regex(chunk, pattern_here), chunk, None)
        for old, new in (
            (before.strip(), ""),
            (after.strip(), ""),
            (group, ""),
            (mark, "."),
            (" ", ""),
        ):
            chunk = compute.replace_substring(chunk, old, new) if old and old != new else chunk
        chunk = compute.utf8_trim_whitespace(chunk)
        return chunk.cast("float64").to_numpy(zero_copy_only=False)

    return np.concatenate([np.empty(0), *map(of_chunk, text.chunks)])


def _looks_bare(cell: Cell) -> bool:
    return not isinstance(cell, str) or not re.search(r"[^\d.,' eE+-]", cell)


class Cells:
    """First those of the loose rows, and then those that were read in bulk."""

    def __init__(self, loose: list[Cell], bulk: Column, lines: np.ndarray) -> None:
        self._loose, self._bulk, self._lines = loose, bulk, lines

    def __getitem__(self, place: int) -> Cell:
        count = len(self._loose)
        return self._loose[place] if place < count else cell_of(self._bulk, place - count)

    def _witnesses(self, text: Column | None) -> list[int]:
        """The places of the cells that can tell the decimal mark."""
        places = list(range(len(self._loose)))
        if text is None or any(
            isinstance(c, str) and re.search(r"\d[.,](\d\d?|\d{4,})\b", c) for c in self._loose
        ):
            return places
        from pyarrow import compute

        marked = compute.or_(*(compute.match_substring(text, mark) for mark in ".,"))
        found = compute.indices_nonzero(marked)[:_WITNESSES].to_pylist() if len(text) else []
        return places + [len(places) + j for j in found]

    def numbers(self, convention: str | None, delimiter: str | None, remarks: list[str]) -> Numbers:
        stored = _stored_numbers(self._bulk)
        text = _as_text(self._bulk) if stored is None else None
        unit = numbers.loose_unit(self._loose[:500])

        def bare(places: list[int]) -> tuple[list[Cell], np.ndarray]:
            return [numbers.without_unit(self[j], unit) for j in places], self._lines[places]

        if convention is None:
            cells, lines = bare(self._witnesses(text))
            convention = numbers.decimal_mark(cells, lines, delimiter, remarks)
        count = len(self._loose)
        values, places = (
            np.concatenate([np.full(count, np.nan), np.empty(0) if stored is None else stored]),
            list(range(count)),
        )
        if text is not None:
            readable = (
                c
                for c in self._loose
                if numbers.read_number(numbers.without_unit(c, unit), convention)
            )
            found = _plain_numbers(text, convention, next(readable, ""))
            values = np.concatenate([values, found])
            places += (count + np.flatnonzero(np.isnan(found))).tolist()
        cells, lines = bare(places)
        values[places], invalid, known = numbers.parse(cells, lines, convention)
        for j, cell in zip(places, cells, strict=True) if unit else ():
            if cell == self[j] and abs(values[j]) > 0:
                raise ValueError(
                    f"the column mixes units: most cells are in {quoted(''.join(unit or ()))}, "
                    f"and line {self._lines[j]} holds {quoted(cell)}; convert them to one"
                )
        return Numbers(values, [places[j] for j in invalid], "".join(unit) if unit else known)

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's place in a list of the distinct labels."""
        found: dict[str, int] = {}

        def code(cell: Cell) -> int:
            return found.setdefault(label(cell).strip('"') or "(blank)", len(found))

        codes = np.array(list(map(code, self._loose)), np.int32)
        if len(self._bulk):
            import pyarrow

            bulk = (
                pyarrow.chunked_array([self._bulk])
                if isinstance(self._bulk, np.ndarray)
                else self._bulk
            )
            packed = bulk.combine_chunks().dictionary_encode(null_encoding="encode")
            own = np.array([*map(code, packed.dictionary.to_pylist()), -1], np.int32)
            own[-1] = code(None) if packed.indices.null_count else -1
            codes = np.concatenate([codes, own[packed.indices.fill_null(-1).to_numpy()]])
        return codes, list(found)

    def flags(self, used: np.ndarray, name: str) -> np.ndarray:
        """True or false, for the cells that are used. Blank is false if nothing else is."""
        codes, labels = self.labels()
        meanings = [_FLAGS.get(text.lower().removesuffix(".0")) for text in labels]
        if False not in meanings and "(blank)" in labels:
            meanings[labels.index("(blank)")] = False
        if (unknown := used & np.array([m is None for m in meanings])[codes]).any():
            place = int(unknown.argmax())
            raise ValueError(
                f"line {self._lines[place]}: {quoted(name)} holds {quoted(labels[codes[place]])}, "
                "and --censored needs 1 or 0, true or false, or yes or no"
            )
        return np.array(list(map(bool, meanings)))[codes]
