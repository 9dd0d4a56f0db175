"""What several searches have come to: the run's best point, its ending, and the list of minima."""

from collections import Counter
from typing import Any

from dfo_engine._status import Ending, Status
from dfo_engine.multistart.archive import NEAR, Minimum, is_level
from dfo_engine.multistart.interleaver import Interleaver
from dfo_engine.multistart.points import WORST, Rank
from dfo_engine.multistart.search import Search
from dfo_engine.results.feasibility import ConstrainedLedger
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.listing import plain
from dfo_engine.search import conclusion


class Summary:
    """The state of the searches, in which the first minimum is always the ledger's best point.

    `ending` is why the run ends, if it does. Then the best search's solution becomes that point.
    """

    def __init__(self, starts: Interleaver, ledger: Ledger, ending: Ending | None) -> None:
        self._starts, self._ledger = starts, ledger
        self._minima = starts.archive.minima()
        self._status = None if ending is None else ending.status
        #: The minimum to which the best point belongs, if it is one.
        self._top = self._owner()
        #: How the search that found it has ended, which decides whether there are error bars.
        self.own_ending: Ending | None = None
        self.ending = None if ending is None else self._conclude(ending)

    def records(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """Return the minima and the searches, as `plain` records."""
        starts, ledger = self._starts, self._ledger
        minima, places = [], {}
        if self._top is None and ledger.best is not None:
            nearest = min(starts.searches, key=self._distance_to_best)
            is_its = nearest.ending is None and nearest.nfev > 0
            reached = self._status if self._status == Status.TARGET_REACHED else None
            minima.append(_record(nearest) | {"status": reached, "count": int(is_its)})
            places = {nearest: 0} if is_its else {}
        for minimum in sorted(self._minima, key=lambda each: each is not self._top):
            members = minimum.ends + minimum.joined
            places |= dict.fromkeys(members, len(minima))
            count = sum(search not in starts.extra for search in members)
            minima.append(_record(minimum.best) | {"count": count})
        if minima:
            minima[0] |= {"x": ledger.best_x, "fun": ledger.best_fun, "feasible": ledger.feasible}
            if self.own_ending is not None:
                minima[0]["status"] = self.own_ending.status
        searches = [
            _record(search) | {"nfev": search.nfev, "minimum": places.get(search)}
            for search in starts.searches
            if search not in starts.extra
        ]
        return list(map(plain, minima)), list(map(plain, searches))

    def _distance_to_best(self, search: Search) -> float:
        return self._starts.box.distance(search.point.x, self._ledger.best_x)

    def _owner(self) -> Minimum | None:
        ledger, starts = self._ledger, self._starts
        if not self._minima:
            return None
        first = self._minima[0]
        if not starts.is_finished:
            lowest = min(first.ends, key=lambda search: search.lowest)
            beaten = ledger.feasible and lowest.is_above(Rank(0.0, ledger.best_fun))
            if beaten or (self._status in (Status.TARGET_REACHED, None) and self._is_elsewhere()):
                return None
        if ledger.misfit is not None or first.best.runner.context.limits is not None:
            return first
        level = (each for each in self._minima if is_level(each.best, first.best))
        return next((each for each in level if self._holds_best(each)), first)

    def _holds_best(self, minimum: Minimum) -> bool:
        return min(map(self._distance_to_best, minimum.ends)) <= NEAR

    def _is_elsewhere(self) -> bool:
        return not any(map(self._holds_best, self._minima))

    def _conclude(self, ending: Ending) -> Ending:
        starts, ledger = self._starts, self._ledger
        if self._top is not None:
            starts.leader = best = self._top.best
            ledger.review(best.tolerance)
            if ending.status != Status.TARGET_REACHED:
                is_plain = ledger.misfit is None and starts.context.limits is None
                if not (is_plain and self._holds_best(self._top)):
                    ledger.prefer(best.point.x)
                assert best.ending is not None
                self.own_ending = conclusion.conclude(
                    best.ending, ledger, starts.space, starts.context
                )
        if starts.is_finished and self.own_ending is not None:
            ending = self.own_ending
        elif isinstance(ledger, ConstrainedLedger):
            ending = ledger.conclude(ending)
        return Ending(ending.status, f"{ending.message} {self.account()}".rstrip())

    def account(self) -> str:
        """Say what has become of each start."""
        starts = self._starts
        if starts.count == 1:
            return ""
        first = [] if self._top is None else self._top.ends + self._top.joined
        filed = {search for each in self._minima for search in each.ends + each.joined}
        fates: Counter[str] = Counter()
        for search in (each for each in starts.searches if each not in starts.extra):
            if search in first:
                fates["reached this point"] += 1
            elif search in filed:
                fates["ended elsewhere"] += 1
            else:
                fates["failed" if search.ending and search.rank == WORST else "did not finish"] += 1
        left = "found no new point at which fun works" if starts.is_finished else "did not begin"
        fates[left] = starts.count - fates.total()
        order = ("reached this point", "ended elsewhere", "failed", "did not finish", left)
        *parts, last = (f"{fates[fate]} {fate}" for fate in order if fates[fate])
        return f"Of {starts.count} starts, {', '.join(parts)}{' and ' * bool(parts)}{last}."


def _record(search: Search) -> dict[str, Any]:
    return {
        "x": search.point.x,
        "fun": search.point.value,
        "status": search.status,
        "feasible": not search.rank.violation,
        "x0": search.start.x,
    }
