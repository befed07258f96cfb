"""A sign of life during any wait of more than two seconds.

XLA cannot report from within a call, so a watching thread does. It ends when nothing waits.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

_PATIENCE = 2.0  # seconds
_LONGEST_PAUSE = 0.5
"""Waits with less than this between them are felt as one."""
_TICK = 0.1

COMPILING = "compiling"
WORKING = "working"

Display = Callable[[str], None]
"""It is told what is going on at every tick of a long wait, and "" once that is over."""


def is_quiet() -> bool:
    """Whether the user wants no sign of life that was not asked for."""
    return bool(os.environ.get("JTAIL_QUIET"))


class _OnStandardError:
    """A terminal gets a line that is wiped afterwards. A log or a notebook gets one line."""

    def __init__(self) -> None:
        self._shown = ""
        self._logged_wait: float | None = None
        """When the wait began that last got a line. It may span many programs."""

    def __call__(self, activity: str) -> None:
        if activity == self._shown or is_quiet():
            return
        line = f"jtail: {activity}..." if activity else ""
        with contextlib.suppress(AttributeError, OSError, ValueError):  # No stream is open.
            if sys.stderr.isatty():
                print(f"\r{line:20}\r", end="", file=sys.stderr, flush=True)
            elif line and self._logged_wait != _WATCH.since:
                print(line, file=sys.stderr, flush=True)
                self._logged_wait = _WATCH.since
        self._shown = activity


class _Watch:
    """What all threads are waiting for."""

    def __init__(self) -> None:
        self.activities: list[str] = []
        self.displays: list[Display] = [_OnStandardError()]
        self.since = 0.0
        self.compiled_for = 0.0
        self.compiling_since = 0.0
        self.last_ended = -_LONGEST_PAUSE
        self._showing: Display | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.RLock()

    def begin(self, activity: str) -> None:
        with self._lock:
            now = time.monotonic()
            # A loop of quick calls is no wait, but a call that compiles several programs is.
            goes_on = now - self.last_ended < _LONGEST_PAUSE
            if not self.activities and not goes_on:
                self.since = now
            if activity == COMPILING and COMPILING not in self.activities:
                self.compiling_since = now
            self.activities.append(activity)
            if self._thread is None:
                self._thread = threading.Thread(target=self._watch, name="jtail", daemon=True)
                self._thread.start()

    def end(self, activity: str) -> None:
        with self._lock:
            self.activities.remove(activity)
            if activity == COMPILING and COMPILING not in self.activities:
                self.last_ended = time.monotonic()
                self.compiled_for += self.last_ended - self.compiling_since
            if not self.activities:
                self.wipe()

    def wipe(self) -> None:
        with self._lock:
            if self._showing is not None:
                self._showing("")
                self._showing = None

    def _watch(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                if not self.activities:
                    self._thread = None
                    return
                if time.monotonic() - self.since > _PATIENCE:
                    self._showing = self.displays[-1]
                    self._showing(COMPILING if COMPILING in self.activities else WORKING)


_WATCH = _Watch()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_WATCH.__init__)  # type: ignore[misc]


class waiting:
    """Mark some work that may take long: `COMPILING` or `WORKING`."""

    def __init__(self, activity: str) -> None:
        self._activity = activity

    def __enter__(self) -> None:
        _WATCH.begin(self._activity)

    def __exit__(self, *error: object) -> None:
        _WATCH.end(self._activity)


def seconds_compiling() -> float:
    """How long this process has waited for the compiler so far."""
    is_compiling = COMPILING in _WATCH.activities
    return _WATCH.compiled_for + (time.monotonic() - _WATCH.compiling_since if is_compiling else 0)


@contextlib.contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Have something else, such as a progress bar, give the sign of life."""
    _WATCH.wipe()
    _WATCH.displays.append(display)
    try:
        yield
    finally:
        _WATCH.wipe()
        _WATCH.displays.remove(display)


def silence() -> contextlib.AbstractContextManager[None]:
    """Give no sign of life."""
    return shown_by(lambda activity: None)
