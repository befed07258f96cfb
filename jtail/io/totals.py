"""Rows that sum up other rows. In a tail estimate, one of them would decide the answer.

Arithmetic finds them. A match counts by how unlikely it is by chance, or by a label that is unlike
the others. Words only help where the figures do not add up.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jtail.io.layout import label
from jtail.io.sheet import Cell

_WORDS = (
    "(grand |sub|sub-|sous-|zwischen|gesamt)?(totals?|totale|totaal|totalt|sum|summe|summa|suma|"
    "somme|soma)|gesamt|insgesamt|razem|celkem|yhteensä|i alt|toplam|итого|всего|"
    "合計|合计|小計|小计|总计|합계|mean|average|median|mittelwert|durchschnitt|moyenne|promedio"
)
_NAMED = re.compile(rf"({_WORDS}):?", re.IGNORECASE)
_MENTIONED = re.compile(rf"\b({_WORDS})\b", re.IGNORECASE)
_CERTAIN, _SUSPECT = 1e-8, 1e-5
"""The chances of a coincidence below which a row is dropped, and below which it is questioned."""
_EDGE, _LARGEST = 12, 64


def is_named(row: Sequence[Cell]) -> bool:
    return any(isinstance(cell, str) and _NAMED.fullmatch(label(cell)) for cell in row)


def _resolution(values: np.ndarray) -> float:
    """The power of ten to which all the values are rounded."""
    for step in 10.0 ** np.arange(9, -7, -1):
        if np.allclose(values, np.round(values / step) * step, rtol=1e-13, atol=0):
            return float(step)
    return 1e-12 * float(np.abs(values).max())


class _Search:
    """Over the values that are not missing. `found` maps a place to its chance of being data."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self._step = values, _resolution(values[:2000])
        self.found: dict[int, float] = {}

    def looseness(self, place: int, figure: float, terms: int = 1) -> float:
        """How wide a share of the figure the rounding must span to make it the value there."""
        value = float(self.values[place])
        miss, noise = abs(value - figure), 1e-11 * abs(figure)
        if not (figure and miss <= 0.05 * abs(figure)):
            return math.inf
        widths = self._step, self._step * terms**0.5, _resolution(np.array([value]))
        return min((w for w in widths if miss <= 0.501 * w + noise), default=math.inf) / abs(figure)

    def chance(self, place: int, figure: float, terms: int) -> float:
        """That a value drawn from the data would match so closely."""
        if (looseness := self.looseness(place, figure, terms)) == math.inf:
            return 1.0
        return min(looseness * self._share(abs(figure) / 2), 1.0)

    def _share(self, size: float) -> float:
        some = self.values[:: max(len(self.values) // 20_000, 1)]
        return max(int(np.count_nonzero(np.abs(some) >= size)), 1) / len(some)

    def _data(
        self, start: int = 0, stop: int | None = None, less: Iterable[int] = ()
    ) -> np.ndarray:
        stop = len(self.values) if stop is None else stop
        gone = [j - start for j in {*self.found, *less} if start <= j < stop]
        return np.delete(self.values[start:stop], gone) if gone else self.values[start:stop]

    def _statistics(self, data: np.ndarray) -> list[float]:
        return [len(data), np.median(data), data.min(), data.max(), data.std(), data.std(ddof=1)]

    def among_odd_rows(self, odd: list[int]) -> None:
        """Rows with an unusual label: as sums of their neighbours, or as closing statistics."""
        if not odd or len(self.values) - len(odd) < 2:
            return
        data, edges = self._data(less=odd), [-1, *odd, len(self.values)]
        total, count = data.sum(), len(data)
        running = np.r_[
            0, np.cumsum(np.where(np.isin(np.arange(len(self.values)), odd), 0, self.values))
        ]
        for j, place in enumerate(odd):
            starts = [edge + 1 for edge in edges[max(j - _EDGE, 0) : j + 1]] + [0]
            spans = [(start, place) for start in starts] + [(place + 1, edges[j + 2])]
            sums = [(running[b] - running[a], b - a) for a, b in spans if b > a] + [(total, count)]
            if min(self.looseness(place, *found) for found in sums) <= 0.01:
                self.found[place] = 0
        for order in (range(len(self.values)), reversed(range(len(self.values)))):
            block = list(itertools.takewhile(set(odd).__contains__, order))
            figures = [total / count, *self._statistics(data)] if block else []
            if any(
                j in self.found or any(self.looseness(j, f) <= 0.01 for f in figures) for j in block
            ):
                self.found |= dict.fromkeys(block, 0)

    def at_the_ends(self) -> None:
        """A sum of all the rest, with any other statistics of them beside it."""
        size = len(self.values)
        for rows in range(1, min(_EDGE, size - 4)):
            for block, span in (
                (range(size - rows, size), (0, size - rows)),
                (range(rows), (rows, size)),
            ):
                fresh = [j for j in block if j not in self.found]
                if not fresh or np.abs(self.values[fresh]).max() < abs(self._total) / 4:
                    continue
                data = self._data(*span)
                if len(data) < 4:
                    continue
                # If subtotals stand among the rest, they double its sum.
                sums = [(j, data.sum() / times) for j in fresh for times in (1, 2)]
                chance, total = min((self.chance(j, figure, len(data)), j) for j, figure in sums)
                figures = [data.mean(), *self._statistics(data)] if chance < 1 else [0]
                chance *= math.prod(
                    min(self.looseness(j, f) for f in figures) for j in fresh if j != total
                )
                if chance < _SUSPECT:
                    self.found |= dict.fromkeys(fresh, chance)

    @functools.cached_property
    def _total(self) -> float:
        return float(self.values.sum()) / 3  # Subtotals and a total may count in it.

    def in_a_chain(self, backwards: bool) -> None:
        """Each the sum of the rows since the one before."""
        places = np.delete(np.arange(len(self.values)), list(self.found)) if self.found else None
        values = self._data()[:: -1 if backwards else 1]
        start, chain, log_chance = 0, [], 0.0
        while (hit := self._next_sum(values, start)) is not None:
            place = len(values) - 1 - hit if backwards else hit
            chain.append(place if places is None else int(places[place]))
            log_chance += math.log10(self.chance(chain[-1], values[start:hit].sum(), hit - start))
            start = hit + 1
        # A chain that stops short had many places at which to match.
        tries = len(chain) + 2 * (len(values) - start >= _EDGE)
        if chain and (chance := 10.0 ** min(log_chance + tries, 0)) < _SUSPECT:
            self.found |= dict.fromkeys(chain, chance)

    def _next_sum(self, values: np.ndarray, start: int) -> int | None:
        length, done, total = 256, start, 0.0
        while done < len(values):
            part = values[done : done + length]
            sums = total + np.cumsum(part)
            slack = self._step * (0.5 + 0.5 * (done + len(part) - start) ** 0.5) + 1e-11 * abs(
                sums[-1]
            )
            for j in np.flatnonzero(np.abs(sums - 2 * part) <= slack).tolist():
                terms, miss = done + j - start, abs(sums[j] - 2 * part[j])
                rounding = self._step * 0.501 * terms**0.5 * (abs(part[j]) > 1e4 * self._step)
                if terms >= 2 and part[j] and miss <= rounding + 1e-11 * abs(part[j]):
                    return done + j
            done, total, length = done + len(part), sums[-1], min(4 * length, 2**16)
        return None


def _inspected(values: np.ndarray, at_hand: np.ndarray) -> list[int]:
    """The places whose labels are looked at: those at hand, at either end, and the largest."""
    some = values[:: max(len(values) // 20_000, 1)]
    high = np.flatnonzero(values >= np.sort(some)[-min(_LARGEST, len(some))])
    largest = high[np.argsort(values[high])[-_LARGEST:]]
    return sorted({*at_hand.tolist(), *largest.tolist(), *range(len(values))[-_EDGE:]})


def find_totals(
    values: np.ndarray,
    row_at: Callable[[int], Sequence[Cell]],
    at_hand: np.ndarray,
    is_odd: Callable[[Sequence[Cell]], bool],
) -> tuple[list[int], list[int]]:
    """The places of the totals and other summaries, and of those rows that may be."""
    search = _Search(values)
    rows = {place: row_at(place) for place in _inspected(values, at_hand)}
    named = [place for place, row in rows.items() if is_named(row)]

    def is_marked(row: Sequence[Cell]) -> bool:
        return is_odd(row) or any(isinstance(c, str) and _MENTIONED.search(c) for c in row)

    with np.errstate(all="ignore"):
        search.among_odd_rows([place for place, row in rows.items() if is_marked(row)])
        search.found |= {j: 0 for j in named if min(j, len(values) - 1 - j) < 5}
        search.at_the_ends()
        for backwards in (False, True):
            search.in_a_chain(backwards)
        search.at_the_ends()
    sure = [
        j
        for j, chance in search.found.items()
        if chance < _CERTAIN or is_marked(rows.get(j) or row_at(j))
    ]
    doubtful = {*search.found, *(named if len(named) < 0.2 * len(rows) else ())} - set(sure)
    return sorted(sure), sorted(doubtful)
