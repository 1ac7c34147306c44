"""A job on a background thread shares with the GUI thread whether it is still wanted, and how far it has come."""

import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_RATE_SECONDS = 30
_SWITCH_INTERVAL = sys.getswitchinterval()
#: An entry for each such job that is running.
_GIVING_WAY: list[None] = []


class Superseded(Exception):
    """The exception that ends a job whose answer nobody wants any more."""


@dataclass(frozen=True)
class Ticket:
    """A job's means of finding out that it can stop."""

    dropped: threading.Event = field(default_factory=threading.Event)

    def check(self) -> None:
        if self.dropped.is_set():
            raise Superseded


@contextmanager
def giving_way() -> Iterator[None]:
    """Let the GUI thread have the GIL sooner, during a job that imports or compiles and so holds it for seconds.

    The GUI thread lets go of the GIL dozens of times for one frame, and waits a switch interval each time.
    """
    _GIVING_WAY.append(None)
    sys.setswitchinterval(_SWITCH_INTERVAL / 25)
    try:
        yield
    finally:
        _GIVING_WAY.pop()
        if not _GIVING_WAY:
            sys.setswitchinterval(_SWITCH_INTERVAL)


class JobProgress:
    """The `progress` callback of a run. It raises once the job is cancelled, which stops the run."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.fraction = 0.0
        self.cancelled = threading.Event()
        self._recent: deque[tuple[float, float]] = deque()
        self._first_shown: float | None = None

    def __call__(self, done: float, total: float) -> None:
        if self.cancelled.is_set():
            raise Superseded
        self.fraction = done / total if total else 1.0

    def describe(self, now: float | None = None) -> str:
        """Describe the progress. Time left follows the recent pace, as resumed runs leap at first and stages differ."""
        if self.cancelled.is_set():
            return "Stopping…"
        now, fraction = time.monotonic() if now is None else now, self.fraction
        if self._first_shown is None:
            self._first_shown = now
        if fraction:
            self._recent.append((now, fraction))
        elif (waited := now - self._first_shown) >= 2:  # as while compiling, when a bar at 0 % looks stuck
            return f"{self.title}: starting, {_duration(waited)}"
        while len(self._recent) > 2 and now - self._recent[1][0] > _RATE_SECONDS:
            self._recent.popleft()
        text = f"{self.title} {fraction:.0%}"
        then, earlier = self._recent[0] if self._recent else (now, fraction)
        if now - then < 1 or fraction <= earlier:
            return text
        return f"{text}, {_duration((1 - fraction) * (now - then) / (fraction - earlier))} left"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
