"""What a reader tells of its work."""

from collections.abc import Sequence

import numpy as np


class Report:
    """Remarks on what was dropped or assumed, and warnings of what may change the answer."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._dropped: dict[str, tuple[int, int]] = {}

    def drop(self, reason: str, lines: Sequence[int] | np.ndarray) -> None:
        if len(lines):
            count, first = self._dropped.get(reason, (0, int(lines[0])))
            self._dropped[reason] = count + len(lines), min(first, int(np.min(lines)))

    @property
    def remarks(self) -> list[str]:
        return self.notes + [
            f"dropped {count} row{'s' * (count > 1)} {reason} "
            f"({'the first on ' * (count > 1)}line {first})"
            for reason, (count, first) in self._dropped.items()
        ]
