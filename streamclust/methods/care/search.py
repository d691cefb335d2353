"""The search of the sample: every set of columns, from the smallest size up.

A set goes through a quick screen on the sample's first rows, and then the full test. The work
is cut into runs of consecutive sets whose results are taken in order, so that the state is one
number and a list, and no result depends on the threads.
"""

import math
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.care import Examiner
from streamclust._ext.care_screen import has_eigenvalue_below, list_sets, screen
from streamclust.methods.care.sample import Sample
from streamclust.methods.care.settings import SearchSettings

#: Of each size, only so many of the strongest sets go on to the second scan.
MOST_CANDIDATES = 1000

# The screen takes enough rows to keep this many of them.
_SCREEN_KEEPS = 128
# Sets times rows that a thread screens at a time.
_RUN = 3_000_000
# The sets of one size share so many random starts, provided that each gets enough to matter.
_STARTS = 25_000
_FEWEST_STARTS = 16
# How far above epsilon a set may be on some rows and yet pass on more of them.
_SLACK = 1.5
# Single precision cannot tell objectives below this apart.
_SCREEN_FLOOR = 1e-4


@dataclass(frozen=True)
class Candidate:
    """A set that passed on the sample, and its plane in the sample's units."""

    columns: list[int]
    objective: float
    #: Whether it passes with no row deleted, and so prunes its supersets.
    whole: bool
    mean: list[float]
    #: A row's distance from the plane is the length of `normals @ (row - mean)`.
    normals: list[list[float]]
    #: The distances that take in the noise, the supporting rows, and the fewest rows allowed.
    core: float
    tolerance: float
    least: float


@dataclass
class SearchState:
    #: Sets behind us, counting through the sizes in dictionary order, and those pruned of them.
    done: int = 0
    pruned: int = 0
    #: Sets that passed, including any beyond the most that are kept.
    passed: int = 0
    candidates: list[Candidate] = field(default_factory=list)


class Search:
    def __init__(self, sample: Sample, settings: SearchSettings) -> None:
        self.sample, self.settings = sample, settings
        self.columns, rows = sample.values.shape
        self.total = settings.sets(self.columns)
        screened = round(_SCREEN_KEEPS / min(0.5, settings.delta))
        #: The rules on the screened rows, which only save time, and on the whole sample.
        self.first = self._rules(min(rows, screened), need=1.2, excess=0.4, evidence=0)
        self.first["gate"] = settings.epsilon * _SLACK
        self.final = self._rules(rows, need=1.5, excess=0.7, evidence=math.log(self.total) + 3)
        front = sample.values[:, : int(self.first["rows"])]
        self._screened = np.ascontiguousarray(front.clip(-1e6, 1e6), np.float32)

    def _rules(self, rows: int, *, need: float, excess: float, evidence: float) -> dict[str, float]:
        delta, unseen = self.settings.delta, 1 - rows / self.sample.table_rows
        # A relation that holds on delta of the table may hold on less of a sample.
        share = max(delta / 2, delta - 3 * math.sqrt(delta * (1 - delta) * unseen / rows))
        return {
            "rows": rows,
            "keep": rows_in(share, rows),
            "gate": self.settings.epsilon * (_SLACK if unseen else 1),
            "need": need,
            "excess": excess * delta,
            "evidence": evidence,
        }

    def run(
        self, state: SearchState, threads: int, stop: threading.Event
    ) -> Generator[None, None, None]:
        """Advance `state`, yielding often. Once `stop` is set, keep what is done and end."""
        before = 0
        with ThreadPoolExecutor(threads, thread_name_prefix="streamclust") as pool:
            try:
                for size in self.settings.sizes(self.columns):
                    yield from self._level(size, before, state, pool, 2 * threads, stop)
                    before += math.comb(self.columns, size)
            finally:
                stop.set()

    def _level(
        self,
        size: int,
        before: int,
        state: SearchState,
        pool: ThreadPoolExecutor,
        ahead: int,
        stop: threading.Event,
    ) -> Generator[None, None, None]:
        count = math.comb(self.columns, size)
        smaller = [c.columns for c in state.candidates if c.whole and len(c.columns) < size]
        pruning = np.full((len(smaller), size), -1, np.int32)
        for row, columns in zip(pruning, smaller, strict=True):
            row[: len(columns)] = columns
        step = _RUN // int(self.first["rows"]) if self._is_screened(size) else 16
        running: deque[Future[SearchState]] = deque()
        start = state.done - before
        while (running or start < count) and not stop.is_set():
            while len(running) < ahead and start < count:
                length = min(step, count - start)
                running.append(pool.submit(self._try, size, start, length, pruning, stop))
                start += length
            while not wait([running[0]], timeout=0.05).done:
                yield
            _absorb(state, running.popleft().result(), size)
            yield

    def _try(
        self, size: int, start: int, count: int, pruning: NDArray[np.int32], stop: threading.Event
    ) -> SearchState:
        """Try a run of sets, or as much of its front as there is time for."""
        sample, settings = self.sample, self.settings
        successive = settings.deletion == "successive"
        sets, places = list_sets(nth_set(self.columns, size, start), self.columns, count, pruning)
        hopeful = np.flatnonzero(self._screen(sets) if self._is_screened(size) else places >= 0)
        examiner = Examiner(
            sample.values,
            sample.modes,
            sample.correlations,
            settings.rank,
            settings.epsilon,
            successive,
            self.first,
            self.final,
        )
        found: list[Candidate] = []
        group = 1 if successive else 16
        for at in range(0, len(hopeful), group):
            if at and stop.is_set():
                count = int(places[hopeful[at]])
                break
            passed = examiner.examine(sets[hopeful[at : at + group]], self._starts(size))
            found += (Candidate(**each) for each in passed)
        return SearchState(count, count - int(np.searchsorted(places, count)), len(found), found)

    def _starts(self, size: int) -> int:
        """Enough random starts that about five draw only rows on the plane, if affordable."""
        share = min(max(self.settings.delta, 0.3), 0.6)
        wanted = round(5 / share ** (min(size - self.settings.rank, 4) + 2))
        affordable = _STARTS // math.comb(self.columns, size)
        return min(wanted, affordable) if affordable >= _FEWEST_STARTS else 0

    def _is_screened(self, size: int) -> bool:
        return self.settings.deletion == "distance" and not self._starts(size)

    def _screen(self, sets: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Which sets might pass, on some of the screened rows or on all of the table's."""
        rank, gate = self.settings.rank, max(self.first["gate"], _SCREEN_FLOOR)
        on_some = screen(self._screened, sets, rank, int(self.first["keep"]), gate) <= gate
        bound = self.settings.epsilon * sets.shape[1] / rank
        return on_some | has_eigenvalue_below(self.sample.correlations, sets, bound)


def _absorb(state: SearchState, run: SearchState, size: int) -> None:
    state.done += run.done
    state.pruned += run.pruned
    state.passed += run.passed
    if run.candidates:
        candidates = state.candidates + run.candidates
        candidates.sort(key=lambda c: (len(c.columns), c.objective, c.columns))
        smaller = sum(len(c.columns) < size for c in candidates)
        state.candidates = candidates[: smaller + MOST_CANDIDATES]


def rows_in(share: float, rows: int) -> int:
    """The fewest rows that make up `share`, where 0.7 * 10 is 7 and not a hair more."""
    return max(1, math.ceil(share * rows * (1 - 1e-14)))


def nth_set(columns: int, size: int, place: int) -> list[int]:
    """The set at `place` in dictionary order."""
    chosen: list[int] = []
    for column in range(columns):
        if len(chosen) == size:
            break
        starting_here = math.comb(columns - column - 1, size - len(chosen) - 1)
        if place < starting_here:
            chosen.append(column)
        else:
            place -= starting_here
    return chosen
