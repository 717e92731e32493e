"""Progress and time left, on standard error."""

import math
import time
from types import TracebackType

from rich import progress as bars
from rich.console import Console

_SECONDS_BETWEEN_LINES = 30
_SECONDS_TO_JUDGE = 4  # before that, the time is mostly that of starting
_LEAST_SECONDS = 5  # no shorter time is promised, since the last steps are not counted


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("min", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


class Progress:
    """A bar on a terminal, and plain lines elsewhere. Work is counted in full simulations."""

    def __init__(self, shown: bool) -> None:
        self.console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
        self._shown, self._live = shown, shown and self.console.is_terminal
        self._bar = bars.Progress(
            bars.TextColumn("{task.description}"),
            bars.BarColumn(),
            bars.TextColumn("{task.fields[progress].time_left}"),
            console=self.console,
            transient=True,
            disable=not self._live,
        )
        self._task = self._bar.add_task("", total=1, progress=self)
        self._started = self._last_line = time.monotonic()
        self._label, self._done, self._current, self._later = "", 0.0, 0.0, 0.0
        self._seconds_left, self._due = math.nan, math.inf
        self._promised: tuple[float, float] | None = None

    def __enter__(self) -> "Progress":
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if self._live:
            self._bar.stop()

    def say(self, note: str) -> None:
        if self._shown:
            self.console.print(note)

    def begin(self, label: str, work: float, later: float) -> None:
        """A step of that much work, with about `later` more to follow."""
        self._label, self._done = label, self._done + self._current
        self._current, self._later = work, later
        self._last_line, self._due = -math.inf, math.inf
        self.update(0)

    def explain(self, reason: str) -> None:
        """Why there is more to do than was estimated."""
        self.say(f"More work than planned: {reason}")
        self._promised = None

    @property
    def time_left(self) -> str:
        """The estimate, or the time so far once a step has far outlasted what was promised."""
        now = time.monotonic()
        if now - self._due > self._seconds_left:
            return f"longer than planned, {duration(now - self._started)} so far"
        return f"about {duration(self._seconds_left)} left" if self._seconds_left > 0 else ""

    def update(self, share: float) -> None:
        """That share of the step's planned work is done. It may take more than was planned."""
        now = time.monotonic()
        done = self._done + share * self._current
        left, spent = (1 - share) * self._current + self._later, now - self._started
        if done and spent > _SECONDS_TO_JUDGE:
            self._seconds_left = max(spent * left / done, _LEAST_SECONDS)
            self._due = min(self._due, now + 2 * self._seconds_left)
            self._explain_jump(spent * (done + left) / done, done + left)
        if self._live:
            self._bar.update(self._task, completed=done / (done + left), description=self._label)
        elif self._shown and now - self._last_line > _SECONDS_BETWEEN_LINES:
            estimate = self.time_left
            self.console.print(f"{self._label} ({estimate})" if estimate else self._label)
            self._last_line = now

    def _explain_jump(self, seconds: float, work: float) -> None:
        """Both are for the whole run."""
        promised_seconds, promised_work = self._promised or (seconds, work)
        if seconds > max(2 * promised_seconds, promised_seconds + _SECONDS_BETWEEN_LINES):
            self.explain(
                "the search has needed further sample sizes."
                if (work / promised_work) ** 2 > seconds / promised_seconds
                else "trials and fits at this size take longer than the earlier ones did."
            )
        self._promised = self._promised or (seconds, work)
