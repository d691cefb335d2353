"""Records every state in which a crash or a power cut could leave a folder.

A file's content is safe only once the file was synced, and a name only once its folder was.
What is not safe may or may not have reached the disk, independently for each folder.
"""

import itertools
import os
import stat
import threading
from pathlib import Path

WATCHED = ("fsync", "replace", "rename", "unlink", "mkdir")


class Disk:
    def __init__(self, root, monkeypatch):
        self.root = root
        self.images = {}  # used as an ordered set
        self._lock = threading.RLock()
        self._held = {}  # an open descriptor keeps an inode's number from being used again
        self._synced = {}
        for path in [root, *root.rglob("*")]:
            self._keep(self._hold(path))
        for name in WATCHED:
            monkeypatch.setattr(os, name, self._watching(name, getattr(os, name)))

    def close(self):
        for descriptor in self._held.values():
            os.close(descriptor)

    def _watching(self, name, call):
        def watched(target, *arguments, **keywords):
            with self._lock:
                self._photograph()
                call(target, *arguments, **keywords)
                if name == "fsync":
                    self._keep(os.fstat(target).st_ino)
                self._photograph()

        return watched

    def _hold(self, path):
        inode = path.stat().st_ino
        if inode not in self._held:
            self._held[inode] = os.open(path, os.O_RDONLY)
        return inode

    def _current(self, inode):
        """A file's bytes, or a folder's names with their inodes."""
        descriptor = self._held[inode]
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            return os.pread(descriptor, 1 << 24, 0)
        folder = Path(f"/proc/self/fd/{descriptor}")
        names = set(os.listdir(folder)) - {"scratch", "progress.json"}  # noqa: PTH208
        return {name: self._hold(folder / name) for name in sorted(names)}

    def _keep(self, inode):
        self._synced[inode] = self._current(inode)

    def _photograph(self):
        self._add(lambda inode, _: self._current(inode))  # a kill
        for kept in itertools.product([False, True], repeat=3):
            self._add(lambda inode, depth, kept=kept: self._after_cut(inode, kept[min(depth, 2)]))

    def _after_cut(self, inode, names_kept):
        now = self._current(inode)
        if isinstance(now, dict):
            return now if names_kept else self._synced.get(inode, {})
        return self._synced.get(inode, now[: len(now) // 2])

    def _add(self, view):
        def walk(inode, path):
            content = view(inode, len(path.parts))
            yield path, None if isinstance(content, dict) else content
            for name, child in content.items() if isinstance(content, dict) else ():
                yield from walk(child, path / name)

        self.images[tuple(walk(self._hold(self.root), Path()))] = None


def lay_out(image, root):
    for path, content in image:
        if content is None:
            (root / path).mkdir()
        else:
            (root / path).write_bytes(content)
