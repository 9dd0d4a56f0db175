"""How long a run's evaluations take, and so when one is overdue or out of time."""

import math
import numbers
import re
from bisect import insort
from collections.abc import Iterable

# Seconds below which a multiple of the median is no time-out: a busy machine pauses that long.
MIN_RELATIVE_TIMEOUT = 1.0
# Run times count as uneven if, of at least this many, one quartile is this many times the other.
MIN_SAMPLE, UNEVEN = 4, 1.5
# Among even run times, an evaluation is overdue at this many medians.
EVEN_PATIENCE = 2.0
# Seconds by which equal run times may differ on a busy machine: in all, and between quartiles.
JITTER, QUARTILE_JITTER = 0.1, 0.01

_TIMEOUTS = (
    "it must be a positive, finite number of seconds, a multiple above 1 of the median run time "
    "such as '10x', or None for no limit."
)


class Pace:
    """The options `timeout` and `stragglers`, with the run times on which they depend."""

    def __init__(self, timeout: object = None, stragglers: object = "wait") -> None:
        if stragglers not in ("wait", "race"):
            raise ValueError(f"stragglers is {stragglers!r}; choose 'wait' or 'race'.")
        self.race = stragglers == "race"
        #: The time-out, as seconds or else as a number of median run times.
        self.seconds, self.medians = _read_timeout(timeout)
        self._durations: list[float] = []

    @property
    def kills(self) -> bool:
        """Whether there is a time-out."""
        return bool(self.seconds or self.medians)

    @property
    def is_watched(self) -> bool:
        """Whether it matters when an evaluation started."""
        return self.kills or self.race

    def note(self, durations: Iterable[float]) -> None:
        """Take in the run times of successful evaluations."""
        if self.race or self.medians:
            for duration in filter(math.isfinite, durations):
                insort(self._durations, duration)

    def timeout(self) -> float:
        """Return the seconds after which an evaluation fails."""
        if self.medians and self._durations:
            return max(self.medians * self._quantile(0.5), MIN_RELATIVE_TIMEOUT)
        return self.seconds or math.inf

    def overdue(self) -> float:
        """Return the seconds after which a point is worth running again on an idle worker."""
        if not (self.race and self._durations):
            return math.inf
        low, median, high = map(self._quantile, (0.25, 0.5, 0.75))
        if len(self._durations) >= MIN_SAMPLE and high > UNEVEN * low + QUARTILE_JITTER:
            return median
        return EVEN_PATIENCE * median + JITTER

    def _quantile(self, share: float) -> float:
        return self._durations[int(share * len(self._durations))]


def _read_timeout(timeout: object) -> tuple[float | None, float | None]:
    if timeout is None:
        return None, None
    if isinstance(timeout, str) and (match := re.fullmatch(r"(\d{1,9}(?:\.\d*)?) ?x", timeout)):
        if float(match[1]) <= 1:
            raise ValueError(f"timeout is {timeout!r}; {_TIMEOUTS}")
        return None, float(match[1])
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real):
        raise TypeError(f"timeout is {timeout!r}; {_TIMEOUTS}")
    if not 0 < float(timeout) < math.inf:
        raise ValueError(f"timeout is {timeout}; {_TIMEOUTS}")
    return float(timeout), None
