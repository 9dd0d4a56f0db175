"""The runs that were made before this call: in its own journal, and in those that it reuses."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from dfo_engine._options import Options
from dfo_engine._outcome import Outcome
from dfo_engine._warn import warn
from dfo_engine.engine.recorder import Recorder
from dfo_engine.engine.verify import Check
from dfo_engine.journal.file import Journal
from dfo_engine.journal.lines import Record, header_fields, weights_fields
from dfo_engine.journal.problem import Problem
from dfo_engine.journal.reuse import Source, read_sources, take_records
from dfo_engine.journal.warm_start import WarmStart, digest_of
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.setting import Setting
from dfo_engine.space.search_space import SearchSpace


class RecordedRuns:
    """Puts recorded runs into a ledger: `open`, `judge` any `checks`, and then `take_up`."""

    def __init__(
        self, space: SearchSpace, ledger: Ledger, setting: Setting, problem: Problem
    ) -> None:
        self._space, self._ledger, self._setting, self._problem = space, ledger, setting, problem
        self._journal: Journal | None = None
        #: The points that must repeat their values before any recorded run is used.
        self.checks: list[Check] = []
        self._passed: list[Check] = []
        open_sides = [None] * len(space.x0)
        #: What the method goes on from, if it restarts.
        self.warm_start = WarmStart({}, space.x0.tolist(), open_sides, open_sides)
        self._recorder: Recorder | None = None

    def open(self, options: Options) -> None:
        """Lock the run's own journal, read the others, and set up the checks that they need."""
        if options.journal is None and not options.reuse:
            return
        space, misfit, limits = self._space, self._ledger.misfit, self._setting.constraints
        kind = (misfit is not None, limits is not None and limits.is_measured)
        header = header_fields(space.given, space.names.listed, self._problem.header(), *kind)
        sources = read_sources(options, header, self._setting.series, self._problem.reread)
        judges = (options, space, misfit, limits)
        if options.journal is not None:
            self._journal = journal = Journal(options.journal, header)
            contents = journal.contents
            if limits is not None:
                contents.require_outputs(limits, journal.path)
            if misfit is not None:
                contents.rescore(misfit)
            sources = [each for each in sources if each.digest not in contents.sources]
            if journal.change or options.verify_journal:
                own = Source.of(journal.path, contents, journal.change)
                self.checks = [Check(own, *judges, is_own=True)] if own.records else []
        for source in sources:
            checks = self._passed if source.is_unchanged else self.checks
            checks.append(Check(source, *judges, is_own=False))

    def judge(self, outcomes: Sequence[Outcome]) -> None:
        """Take an outcome for each of the `checks`; those that remain need a repeat."""
        pairs = zip(self.checks, outcomes, strict=True)
        self._passed += [check for check, outcome in pairs if check.judge(outcome)]
        self.checks = [check for check in self.checks if check not in self._passed]

    def take_up(self) -> Recorder | None:
        """Book the journal's earlier segments, and return what replays its last one."""
        for source in (check.source for check in self._passed if check.source.change):
            use = "its runs are used" if source.is_whole else "the search starts there"
            warn(
                f"The journal {source.path} was written {source.change}, but its best point "
                f"gives the same values, so {use}."
            )
        self._passed = [check for check in self._passed if not check.is_own]
        if (journal := self._journal) is None:
            return None
        self._ledger.outputs = journal.contents.outputs
        self._recorder = recorder = Recorder(journal, self._weights(), self._setting, self._problem)
        if journal.contents.header is not None:
            self.warm_start = recorder.warm_start
        self._book(recorder.earlier)
        if journal.change:
            recorder.note_verified()
        return recorder

    @property
    def has_more(self) -> bool:
        """Whether other journals have runs that the next `restart` will add."""
        return bool(self._passed)

    def abandon(self) -> None:
        """End the replay, and book the records that it did not reach."""
        if self._recorder is not None:
            self._book(self._recorder.abandon())

    def restart(self) -> None:
        """Book every run, choose the `warm_start`, and open a new segment of the journal."""
        ledger, reused, self._passed = self._ledger, self._passed, []
        self.abandon()
        warm_starts = [self.warm_start] * (bool(ledger.entries) or not reused)
        warm_starts += [check.warm_start() for check in reused]
        sources = [check.source for check in reused]
        self._book(records := take_records(sources, ledger))
        ledger.review(None)
        self.warm_start = min(warm_starts, key=self._rank)
        if self._recorder is not None:
            best = (ledger.best_x, ledger.best_fun) if ledger.best_fun < math.inf else None
            self._recorder.restart(
                best, self.warm_start, records, [each.digest for each in sources]
            )

    def digest(self) -> str:
        """Return the checksum of today's problem, to compare with that of a warm start."""
        return digest_of(self._weights(), self._setting.to_json())

    def close(self) -> None:
        """Let go of the journal without writing to it."""
        if self._journal is not None:
            self._journal.close()

    def _rank(self, warm_start: WarmStart) -> tuple[bool, float]:
        """Put first the warm start that converged to the lowest of today's costs."""
        entry = self._ledger.find(np.array(warm_start.end.get("x", warm_start.x0)))
        return not warm_start.has_converged, math.inf if entry is None else entry.fun

    def _weights(self) -> dict[str, object] | None:
        misfit, space = self._ledger.misfit, self._space
        return None if misfit is None else weights_fields(misfit, space.lower, space.upper)

    def _book(self, records: Iterable[Record]) -> None:
        """Count evaluations that the method is not told of."""
        space, ledger = self._space, self._ledger
        for x, entry in (record[2:4] for record in records):
            if space.grid is not None and space.grid.is_coarse:
                x = space.grid.nearest(x[None])[0]  # what an earlier release really ran
            ledger.add(x[None], [entry], eligible=space.contains(x))
            ledger.streak = 0
