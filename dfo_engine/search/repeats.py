"""Answers to points that have been evaluated already, where a grid makes many points one."""

from collections.abc import Sequence

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix
from dfo_engine.results.history import Entry
from dfo_engine.search.runner import Request

# Repeats cost no budget, so a method that asks for nothing else must be ended some other way.
MAX_IDLE_BATCHES = 500

IDLE = Ending(
    Status.STALLED,
    "Stalled: the method's steps are too small for the formats in which the parameters are "
    "written. Give the formats more digits.",
)


class Repeats:
    """Takes out of each batch what is known, and puts it back among the answers."""

    def __init__(self) -> None:
        self._known: dict[bytes, Entry] = {}
        self._asked: list[bytes] = []
        self._fresh: dict[bytes, int] = {}
        self._idle = 0

    def start_from(self, points: Matrix, entries: Sequence[Entry]) -> None:
        """Know these evaluations alone, less the failures, whose cause may have been mended."""
        pairs = zip(points, entries, strict=True)
        self._known = {x.tobytes(): entry for x, entry in pairs if entry.outcome == "ok"}

    def new_in(self, request: Request) -> Request | Ending:
        """Return the part of a batch that has to be evaluated, which may be empty."""
        self._asked = [x.tobytes() for x in request.points]
        self._fresh = {}
        for row, key in enumerate(self._asked):
            if key not in self._known:
                self._fresh.setdefault(key, row)
        rows = list(self._fresh.values())
        self._idle = 0 if rows else self._idle + 1
        if self._idle > MAX_IDLE_BATCHES and not request.is_shared:
            return IDLE
        return Request(request.points[rows], [request.purposes[row] for row in rows])

    def complete(self, answers: Sequence[Entry]) -> list[Entry]:
        """Return the answers to the whole batch, given those to its new part."""
        fresh = dict(zip(self._fresh, answers, strict=True))
        # A failure may be chance, so a method that asks for the point again gets another run.
        self._known.update({key: entry for key, entry in fresh.items() if entry.outcome == "ok"})
        return [fresh.get(key) or self._known[key] for key in self._asked]
