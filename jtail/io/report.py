"""What a reader tells of its work."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtail.io.messages import Message


class _Dropped(NamedTuple):
    rows: int
    first_line: int

    def described(self, reason: str) -> Message:
        if self.rows == 1:
            return Message(f"dropped 1 row {reason} (line {self.first_line})")
        return Message(f"dropped {self.rows} rows {reason} (the first on line {self.first_line})")


class Report:
    """Remarks on what was dropped or assumed, and warnings of what may change the answer."""

    def __init__(self) -> None:
        self.notes: list[Message] = []
        self.warnings: list[Message] = []
        self._dropped: dict[str, _Dropped] = {}

    def drop(self, reason: str, lines: Sequence[int] | np.ndarray) -> None:
        if len(lines):
            rows, first_line = self._dropped.get(reason, (0, int(lines[0])))
            self._dropped[reason] = _Dropped(rows + len(lines), min(first_line, int(np.min(lines))))

    @property
    def remarks(self) -> list[Message]:
        return self.notes + [rows.described(reason) for reason, rows in self._dropped.items()]
