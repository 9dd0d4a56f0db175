"""The batch that a run is waiting for."""

from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from dfo_engine._types import Matrix
from dfo_engine.results.history import Entry
from dfo_engine.search.runner import Request


@dataclass
class OpenBatch:
    """A request, and what is known so far of each of its slots."""

    request: Request
    #: The slots that this batch has paid for, and those that an earlier segment answers.
    finished: dict[int, Entry] = field(default_factory=dict)
    reused: dict[int, Entry] = field(default_factory=dict)
    #: The slots that are handed out to be evaluated.
    pending: Sequence[int] = ()

    def missing(self) -> Sequence[int]:
        """Return the slots of which nothing is known."""
        slots, known = range(len(self.request.points)), self.finished.keys() | self.reused.keys()
        return [slot for slot in slots if slot not in known] if known else slots

    def places(self, first: int, slots: Iterable[int]) -> Iterator[int]:
        """Yield where slots will stand in a history that has `first` evaluations before them."""
        reused = sorted(self.reused)
        return (first + slot - bisect(reused, slot) for slot in slots)

    def in_order(self) -> tuple[list[int], Matrix, list[Entry]]:
        """Return the finished slots, with their points and their entries."""
        slots, points = sorted(self.finished), self.request.points
        if len(slots) < len(points):
            points = points[slots]
        return slots, points, [self.finished[slot] for slot in slots]
