"""An object as a file that can be read, for readers that know nothing of object storage."""

import io
import os
import threading
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import cast

from streamclust.runtime.storage import client
from streamclust.runtime.storage.client import Version
from streamclust.runtime.storage.lanes import Lane, Span, into_lanes
from streamclust.runtime.threads import in_thread

# Headers and footers are read several times, and of every file before any rows.
_EDGE_BYTES = 96 << 10
_KEPT_BYTES = 8 << 20
_AHEAD_BYTES = 6 << 20
#: Requests that are made before they are needed, so that their waits overlap.
_EARLY = 8


@dataclass(frozen=True)
class ObjectPath:
    """Opening it gives this version's bytes or fails, whatever is written there meanwhile."""

    version: Version
    #: The objects that are likely to be opened after it.
    upcoming: Sequence[Version] = field(default=(), compare=False)

    @classmethod
    def in_turn(cls, versions: Sequence[Version]) -> list["ObjectPath"]:
        return [cls(each, versions[at : at + _EARLY]) for at, each in enumerate(versions, 1)]

    def __reduce__(self) -> tuple[type, tuple[Version]]:
        """A worker opens other objects next."""
        return ObjectPath, (self.version,)

    def __str__(self) -> str:
        return str(self.version.address)

    @property
    def name(self) -> str:
        return self.version.address.name

    @property
    def suffix(self) -> str:
        return self.version.address.suffix

    @property
    def suffixes(self) -> list[str]:
        return PurePosixPath(self.name).suffixes

    def open(self) -> io.BufferedReader:
        return cast(io.BufferedReader, ObjectReader(self))


class ObjectReader(io.BufferedIOBase):
    """Streams whatever is read front to back. A reader that jumps about calls `expect` first."""

    def __init__(self, path: ObjectPath) -> None:
        self._path, self._size = path, path.version.size
        self._position = 0
        #: What `peek` has fetched from the position on.
        self._peeked = memoryview(b"")
        self._planned: list[Lane] = []
        self._running: set[Lane] = set()
        self._onward: Lane | None = None
        #: The offset and the bytes of the last request that no lane made.
        self._last = -1, memoryview(b"")

    def expect(self, groups: Iterable[Sequence[Span]]) -> None:
        """Say what will be read: the groups in turn, and the spans of each side by side."""
        if _edge(self._size, is_tail=False) != (0, self._size):
            # A damaged footer may point anywhere.
            sound = ([(a, b) for a, b in group if 0 <= a < b <= self._size] for group in groups)
            lanes = (Lane(self._path.version, spans, self._lead) for spans in into_lanes(sound))
            self._planned = sorted([*self._planned, *lanes], key=_start)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        target = offset + (0, self._position, self._size)[whence]
        if target < 0:
            raise OSError("A seek went before the start of the file")
        step, self._position = target - self._position, target
        self._peeked = self._peeked[step:] if step >= 0 else memoryview(b"")
        return target

    def peek(self, size: int = 0) -> bytes:
        size = max(size, io.DEFAULT_BUFFER_SIZE)
        if len(self._peeked) < size:
            start, data = self._position, self.read(size)
            self._position, self._peeked = start, memoryview(data)
        return bytes(self._peeked)

    def read(self, size: int | None = -1) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._size, self._position + size)
        pieces = []
        while self._position < stop:
            pieces.append(self._peeked[: stop - self._position] or self._some(self._position, stop))
            self.seek(len(pieces[-1]), os.SEEK_CUR)
        return b"".join(pieces)

    def read1(self, size: int = -1) -> bytes:
        return self.read(size if size >= 0 else io.DEFAULT_BUFFER_SIZE)

    def close(self) -> None:
        for lane in filter(None, [*self._running, self._onward]):
            lane.close()
        self._planned, self._running, self._onward = [], set(), None
        super().close()

    def _some(self, start: int, stop: int) -> memoryview:
        """A span's first bytes."""
        at = bisect_right(self._planned, start, key=_start) - 1
        if at >= 0 and start < self._planned[at].stop:
            self._begin(at)
            if data := self._planned[at].take(start, stop):
                return data
        lane = self._onward
        if lane and lane.start <= start <= lane.reached + _AHEAD_BYTES:
            lane.drop_before(start)
            if data := lane.take(start, stop):
                return data
        offset, data = self._last
        if offset <= start < offset + len(data):
            return data[start - offset : stop - offset]
        for is_tail in (True, False):
            first, last = _edge(self._size, is_tail=is_tail)
            if first <= start < last:
                for other in self._path.upcoming:
                    _fetch(other, *_edge(other.size, is_tail=is_tail))
                return self._within(first, last)[start - first : stop - first]
        if start != offset + len(data) or self._planned:
            last = min(max(stop, start + _EDGE_BYTES), start + _KEPT_BYTES // 4, self._size)
            return self._within(start, last)[: stop - start]
        # It goes on from the end of the last request, so it will probably go on to the end.
        if lane:
            lane.close()
        self._onward = Lane(self._path.version, [(start, self._size)], self._lead)
        return self._some(start, stop)

    def _within(self, start: int, stop: int) -> memoryview:
        self._last = start, memoryview(_fetch(self._path.version, start, stop).result())
        return self._last[1]

    def _begin(self, at: int) -> None:
        """Start a lane, and those after it until they hold enough."""
        self._running = {lane for lane in self._running if lane.reached < lane.stop}
        ahead = 0
        for step, lane in enumerate(self._planned[at : at + 1 + _EARLY]):
            if ahead < _AHEAD_BYTES and not lane.is_begun:
                self._running.add(lane)
                lane.begin()
            ahead += min(lane.stop - lane.start, self._lead()) if step else 0

    def _lead(self) -> int:
        return _AHEAD_BYTES // max(1, len(self._running))


def _start(lane: Lane) -> int:
    return lane.start


def _edge(size: int, *, is_tail: bool) -> Span:
    if size <= 3 * _EDGE_BYTES:
        return 0, size
    return (size - _EDGE_BYTES, size) if is_tail else (0, _EDGE_BYTES)


_kept: "OrderedDict[tuple[Version, int, int], Future[bytes]]" = OrderedDict()
_keeping = threading.Lock()


def _fetch(version: Version, start: int, stop: int) -> "Future[bytes]":
    """A short span, which is kept for a while for any reader in this process."""
    key = (version, start, stop)
    with _keeping:
        future = _kept.pop(key, None)
        if future is None or (future.done() and future.exception()):
            future = in_thread(lambda: b"".join(client.download(version, start, stop)))
            held = sum(max(last - first, 1 << 12) for _, first, last in _kept) + stop - start
            while held > _KEPT_BYTES:
                (_, first, last), _ = _kept.popitem(last=False)
                held -= max(last - first, 1 << 12)
        _kept[key] = future
    return future
