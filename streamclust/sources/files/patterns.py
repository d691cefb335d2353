"""Which names a folder or a glob takes."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

WILDCARD = re.compile(r"[*?[]")
_MARKERS = re.compile(r"[._].*|~\$.*|.*\.crc|.*_\$folder\$|Thumbs\.db|desktop\.ini", re.DOTALL)


def is_marker(name: str) -> bool:
    is_partition = name.startswith("_") and "=" in name
    return not is_partition and _MARKERS.fullmatch(name) is not None


def matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a glob takes a path, itself or as the content of a folder that it matches."""
    if not pattern:
        return not any(map(is_marker, parts))
    if not parts:
        return False
    # A wildcard passes over markers, but a pattern that spells out their first letter does not.
    visible = not is_marker(parts[0]) or pattern[0][0] in "._"
    if pattern[0] == "**":
        return matches(parts, pattern[1:]) or (visible and matches(parts[1:], pattern))
    return visible and fnmatchcase(parts[0], pattern[0]) and matches(parts[1:], pattern[1:])
