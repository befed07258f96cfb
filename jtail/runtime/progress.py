"""A progress bar. Its estimate of the time left leaves out compilation."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

from jtail.runtime import waiting

# In a notebook with no widgets, tqdm warns before it falls back on text.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


class _Bar(tqdm):
    def __init__(self, **options: Any) -> None:
        self._compiled_before = waiting.seconds_compiling()
        self._shown = "", 0
        super().__init__(**options)

    @property
    def format_dict(self) -> dict[str, Any]:
        figures = super().format_dict
        running = figures["elapsed"] - (waiting.seconds_compiling() - self._compiled_before)
        done = figures["n"] - figures["initial"]
        return figures | {"rate": done / running if done and running > 0 else None}

    def show(self, activity: str) -> None:
        """Redraw when the activity changes, and else once a second, which spares a log."""
        shown = activity, int(time.monotonic())
        if shown != self._shown:
            self._shown = shown
            self.set_postfix_str(activity if activity == waiting.COMPILING else "", refresh=False)
            self.update(0)


@contextlib.contextmanager
def progress_bar(total: int, done: int, unit: str, progress: bool | None) -> Iterator[tqdm]:
    """A bar that gives the sign of life meanwhile."""
    bar = _Bar(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total >= 1000,
        leave=False,
        delay=0 if progress else 2,
        disable=waiting.is_quiet() if progress is None else progress is False,
        miniters=0,
    )
    with bar, waiting.shown_by(bar.show), waiting.waiting(waiting.WORKING):
        yield bar
