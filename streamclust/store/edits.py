"""A user's renames and merges, which lie over the clusters that the method found.

They are by cluster number. A job never gives a number to another group, so they hold for every
later result too, and the method goes on with the parts of a merged cluster as before.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from streamclust.runtime.units import plural


@dataclass(frozen=True)
class Edit:
    #: The cluster to rename; or those to merge, into the first of them.
    clusters: list[int]
    #: None for a merge, and empty to take a name away.
    name: str | None
    #: The numbers of the job's result and of the held one, when the edit was made.
    result: int
    held: int | None = None


@dataclass
class Edited:
    """What a list of edits comes to."""

    names: dict[int, str] = field(default_factory=dict)
    #: For each number that a merge has ended, the cluster that has its rows.
    merged: dict[int, int] = field(default_factory=dict)

    @classmethod
    def by(cls, edits: Iterable[Edit]) -> "Edited":
        names, merged = dict[int, str](), dict[int, int]()
        for edit in edits:
            first, *rest = edit.clusters
            had = [names.pop(number) for number in edit.clusters if number in names]
            if name := next(iter(had), "") if edit.name is None else edit.name:
                names[first] = name
            if rest:
                merged = {part: first if into in rest else into for part, into in merged.items()}
                merged |= dict.fromkeys(rest, first)
        return cls(names, merged)

    def number(self, number: int) -> int:
        """That under which a cluster's rows are now."""
        return self.merged.get(number, number)


def with_merges(summary: str, numbers: Iterable[int]) -> str:
    """A method's summary, which may count its clusters, and the `numbers` that those have."""
    numbers = list(numbers)
    left = len(set(numbers))
    return summary if left == len(numbers) else f"{summary}; {plural(left, 'cluster')} after merges"
