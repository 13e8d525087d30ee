"""Times what a real fusion center and its nodes would compute, and not the simulator's own work."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """It stands still, but within `counting(True)`. The innermost block decides."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._since: float | None = None

    def read(self) -> float:
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    def add(self, seconds: float) -> None:
        """Count work that was done elsewhere, or earlier."""
        self._seconds += seconds

    @contextmanager
    def counting(self, counts: bool) -> Iterator[None]:
        before = self._since is not None
        self._switch(counts)
        try:
            yield
        finally:
            self._switch(before)

    def _switch(self, counts: bool) -> None:
        self._seconds, self._since = self.read(), time.perf_counter() if counts else None
