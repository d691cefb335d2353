"""Downloads that run ahead of their reader, in bounded memory.

A lane is one stretch of an object, which one response delivers front to back. Each chunk of it is
dropped once it has been read, so a reader may jump about within what has arrived.
"""

import threading
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing

from streamclust.runtime.storage import client
from streamclust.runtime.threads import in_thread

Span = tuple[int, int]

#: Passing over so many unwanted bytes costs less than a new request.
_GAP_BYTES = 1 << 20
_GROUP_BYTES = 24 << 20
_COLUMN_BYTES = 1 << 20


def into_lanes(groups: Iterable[Sequence[Span]]) -> list[list[Span]]:
    """Join spans into lanes. The groups are read in turn, and the spans of one side by side."""
    lanes: list[list[Span]] = []
    may_join = False
    for group in groups:
        is_large = sum(stop - start for start, stop in group) > _GROUP_BYTES
        for start, stop in sorted(group):
            if may_join and 0 <= start - lanes[-1][-1][1] <= _GAP_BYTES:
                lanes[-1].append((start, stop))
            else:
                lanes.append([(start, stop)])
            # To get at what follows a span in its lane, the whole of that span must be held.
            may_join = not (is_large and stop - start > _COLUMN_BYTES)
    return lanes


class Lane:
    def __init__(
        self, version: client.Version, spans: Sequence[Span], lead: Callable[[], int]
    ) -> None:
        """`lead` says how many bytes it may be ahead of the furthest that was asked for."""
        self.start, self.stop = spans[0][0], spans[-1][1]
        self._version, self._lead = version, lead
        self._starts, self._stops = zip(*spans, strict=True)
        self._changed = threading.Condition()
        self._offsets: list[int] = []
        #: By offset: a chunk, and where the wanted stretches of it end that are yet to be read.
        self._chunks: dict[int, tuple[bytes, set[int]]] = {}
        self.reached = self._asked = self.start
        self._failure: BaseException | None = None
        self.is_begun = self._is_closed = False

    def begin(self) -> None:
        if not self.is_begun:
            self.is_begun = True
            in_thread(self._pump)

    def take(self, start: int, stop: int) -> memoryview | None:
        """At least the first byte of a span, or None if that was dropped."""
        self.begin()
        with self._changed:
            self._asked = max(self._asked, start)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self.reached > start or self._failure)
            if self.reached <= start:
                assert self._failure is not None
                raise self._failure
            at = bisect_right(self._offsets, start) - 1
            offset = self._offsets[at] if at >= 0 else -1
            if offset < 0 or start >= offset + len(self._chunks[offset][0]):
                return None
            chunk, unread = self._chunks[offset]
            unread -= {end for end in unread if start < end <= stop}
            if not unread:
                del self._chunks[offset], self._offsets[at]
            return memoryview(chunk)[start - offset : stop - offset]

    def drop_before(self, start: int) -> None:
        with self._changed:
            while len(self._offsets) > 1 and self._offsets[1] <= start:
                del self._chunks[self._offsets.pop(0)]

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _pump(self) -> None:
        try:
            with closing(client.download(self._version, self.start, self.stop)) as chunks:
                for chunk in chunks:
                    with self._changed:
                        self._keep(chunk)
                        self._changed.notify_all()
                        self._changed.wait_for(self._may_go_on)
                        if self._is_closed:
                            return
        except BaseException as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _may_go_on(self) -> bool:
        is_whole = self.reached == self.stop
        return self._is_closed or is_whole or self.reached <= self._asked + self._lead()

    def _keep(self, chunk: bytes) -> None:
        start, self.reached = self.reached, self.reached + len(chunk)
        first, last = bisect_right(self._stops, start), bisect_right(self._starts, self.reached - 1)
        if unread := {min(stop, self.reached) for stop in self._stops[first:last]}:
            self._offsets.append(start)
            self._chunks[start] = chunk, unread
