"""What a search looks for, and how large that makes it."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from streamclust._ext.care_screen import MAX_SIZE
from streamclust.errors import InputError
from streamclust.runtime.units import whole_number

#: For each rule of deleting points, the most sets to try unasked: an hour or so of one core.
MOST_SETS = {"distance": 2_000_000_000, "successive": 200_000}


@dataclass(frozen=True)
class SearchSettings:
    rank: int = 1
    epsilon: float = 0.006
    delta: float = 0.5
    max_size: int = 4
    deletion: str = "distance"
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("rank", 1), ("max_size", 2), ("seed", 0)):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, least))
        if not isinstance(self.epsilon, Real) or not 0 < float(self.epsilon) < 1:
            raise InputError(f"--epsilon is a share above 0 and below 1, not {self.epsilon!r}.")
        if not isinstance(self.delta, Real) or not 0 < float(self.delta) <= 1:
            raise InputError(f"--delta is a share above 0 and up to 1, not {self.delta!r}.")
        for name in ("epsilon", "delta"):
            object.__setattr__(self, name, float(getattr(self, name)))
        if self.rank >= self.max_size:
            raise InputError(
                f"--rank {self.rank} needs sets of at least {self.rank + 1} columns, but "
                f"--max-size is {self.max_size}. Raise --max-size or lower --rank."
            )
        if self.deletion not in MOST_SETS:
            raise InputError(f"--deletion is distance or successive, not {self.deletion!r}.")

    def sizes(self, columns: int) -> range:
        return range(self.rank + 1, min(self.max_size, columns) + 1)

    def sets(self, columns: int) -> int:
        """How many sets there are to try, before any is pruned."""
        return sum(math.comb(columns, size) for size in self.sizes(columns))

    def refuse_if_hopeless(self, columns: int, max_sets: int | None) -> None:
        limit = max_sets or MOST_SETS[self.deletion]
        sets = self.sets(columns)
        if sets <= limit:
            if min(self.max_size, columns) > MAX_SIZE:
                raise InputError(f"--max-size can be at most {MAX_SIZE}, not {self.max_size}.")
            return
        advice = []
        for size in reversed(self.sizes(min(columns, MAX_SIZE))):
            if (fewer := replace(self, max_size=size).sets(columns)) <= limit:
                advice.append(f"use --max-size {size} ({fewer:,} sets)")
                break
        if self.deletion == "successive":
            advice.append("use --deletion distance")
        most = next(count for count in range(columns) if self.sets(count + 1) > limit)
        advice.append(f"choose at most {most:,} columns with --columns or --exclude")
        count = f"{sets:,}" if sets < 10**18 else f"over 10^{int(math.log10(sets))}"
        raise InputError(
            f"A search of {columns:,} columns at --max-size {self.max_size} would try {count} "
            f"sets, and the limit is {limit:,}. To make it feasible, {', or '.join(advice)}; to "
            "wait for it, raise --max-sets and give --job."
        )
