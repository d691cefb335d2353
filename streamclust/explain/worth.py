"""What each cluster is worth: the sums and rates of --profile, and their tables."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from streamclust.explain.crossing import MISSING, MIXED, Crossing
from streamclust.explain.wanted import Wanted
from streamclust.runtime.text import listed, moment, number, percent
from streamclust.runtime.units import plural

#: A column with no more values gets a table with all of them, and a rate for each even if it is 0.
FEW_VALUES = 8
#: The fewest rows whose rate is shown as one that sets a cluster apart.
_FEWEST_ROWS = 5
#: A value that is not above its usual rate is shown only if it has this rate.
_COMMON = 0.1

_OVER_LINES = {
    "sum": "the sum over its lines",
    "min": "the least among its lines",
    "max": "the greatest among its lines",
    "avg": "the mean of its lines",
    "distinct": "the number of different values among its lines",
}


@dataclass(frozen=True)
class Profile:
    """One column of the source in one cluster. See `Job.describe(profile=...)`.

    A row is what was clustered. So with one line per item it is a basket, whose amount is the sum
    over its lines, and the mean and median are those of baskets.

    Attributes:
        cluster: The cluster's number, or -1 for the rows in none. In `overall` it is None.
        column: The column's name, or the expression's.
        kind: "numbers"; "dates", which count days since 1970-01-01; "times", in seconds; or
            "categories".
        count: How many rows have a value. The other figures are of those rows.
        sum, mean, median: Exact, and None for categories. Dates and times have no sum.
        rates: The share of the rows that have each value, the commonest first. Numbers have
            rates only if they take few values; otherwise it is None.
        lines: Where rows have several lines, how they make the row's value: "sum", "min", "max",
            "avg" or "distinct"; or "any" if a row counts under each of its lines' values.
        overall: The same figures for all of the job's rows.

    Example:
        >>> import pyarrow as pa
        >>> lines = pa.table({"order": [1, 1, 2], "sku": ["tea", "jam", "saw"], "paid": [2, 3, 9]})
        >>> result = sc.cluster(lines, sc.Clope(1.5), key="order", item="sku")
        >>> first = result.describe(profile="paid").profile[0]
        >>> first.cluster, first.sum, first.mean, first.overall.mean
        (0, 5.0, 5.0, 7.0)
    """

    cluster: int | None
    column: str
    kind: str
    count: int = 0
    sum: float | None = None
    mean: float | None = None
    median: float | None = None
    rates: dict[str, float] | None = None
    lines: str | None = None
    overall: "Profile | None" = field(default=None, repr=False)

    @property
    def _whole(self) -> "Profile":
        return self.overall or self

    @property
    def _total(self) -> float | None:
        """The sum, where it means something: that of baskets' means does not."""
        return None if self.lines == "avg" else self.sum

    def _shown(self, value: float | None) -> str:
        if value is None:
            return "-"
        return number(value) if self.kind == "numbers" else moment(value // 1, self.kind)

    def _apart(self, most: int) -> list[str]:
        """The values to show of many: the commonest, and those furthest above their usual rate."""
        rates, usual = self.rates or {}, self._whole.rates or {}
        enough = [value for value, rate in rates.items() if rate * self.count >= _FEWEST_ROWS]
        above = sorted(enough, key=lambda value: usual[value] - rates[value])[:most]
        above = [value for value in above if rates[value] > 1.25 * usual[value]]
        common = [value for value in list(rates)[:most] if rates[value] >= _COMMON]
        above = [value for value in above if rates[value] >= _COMMON / 5]
        chosen = [*dict.fromkeys([*list(rates)[:1], *above, *common])][:most]
        return [value for value in rates if value in chosen and rates[value]]


@dataclass(frozen=True)
class Table:
    """A profiled column, as every display shows it."""

    column: str
    #: What the figures are of.
    note: str
    header: list[str]
    #: The cells of each cluster, and under None those of all rows. Each has its value, to sort by.
    rows: dict[int | None, list[tuple[str, float | None]]]
    #: Whether the cells are figures, and not a list.
    figures: bool = True

    def texts(self, cluster: int | None) -> list[str]:
        return [text for text, _ in self.rows[cluster]]


def profiles_of(
    crossing: Crossing, wanted: Wanted, clusters: Sequence[int]
) -> tuple[list[Profile], list[str]]:
    """One for each of `clusters`, and anything that makes them doubtful."""
    kind = crossing.kind(wanted) if wanted.numbers else "categories"
    found = {own: Profile(own, wanted.name, kind) for own in (*clusters, None)}
    doubts = []
    if wanted.categories and (wanted.profiled or not wanted.numbers):
        found = _with_rates(found, crossing, wanted)
    if wanted.numbers:
        lines = wanted.lines or ("sum" if kind == "numbers" else "max")
        amounts, repeats = crossing.amounts(wanted, lines)
        if found[None].count != (amounts[None].count if amounts else 0):
            # Words stand among the numbers, so the rates would be of other rows.
            found = {own: Profile(own, wanted.name, kind) for own in found}
        for own, each in amounts.items():
            found[own] = replace(
                found[own],
                count=each.count,
                sum=each.sum if kind == "numbers" else None,
                mean=each.sum / each.count,
                median=each.median,
            )
        if crossing.grouped:
            found = {own: replace(each, lines=lines) for own, each in found.items()}
        doubts = crossing.doubts(wanted)
        if repeats and lines == "sum" and not wanted.lines:
            doubts.append(
                f"{wanted.name!r} is the same on all the lines of each key, and was added up over "
                f'them. To count it once for each key, profile max("{wanted.name}").'
            )
    overall = found.pop(None)
    return [replace(each, overall=overall) for each in found.values()], doubts


def _with_rates(
    found: dict[int | None, Profile], crossing: Crossing, wanted: Wanted
) -> dict[int | None, Profile]:
    once = crossing.counts(wanted)
    mixed = any(code == MIXED for _, code in once)
    if mixed and wanted.numbers:
        return found  # they are amounts, which have no rates
    rows, held = Counter[int | None](), {own: Counter[str]() for own in found}
    for (cluster, code), count in once.items():
        rows.update(dict.fromkeys((cluster, None), count * (code != MISSING)))
    for (cluster, code), count in (crossing.holders(wanted) if mixed else once).items():
        for own in (cluster, None) if code >= 0 else ():
            held[own][crossing.values[code]] += count
    if wanted.numbers and len(held[None]) > 2 * FEW_VALUES:
        return found

    def rates(own: int | None) -> dict[str, float]:
        values = held[None] if len(held[None]) <= FEW_VALUES and rows[own] else held[own]
        ranked = sorted(values, key=lambda value: (-held[own][value], value))
        return {value: held[own][value] / rows[own] for value in ranked}

    lines = "any" if mixed else None
    return {o: replace(p, count=rows[o], rates=rates(o), lines=lines) for o, p in found.items()}


def by_column(profiles: Sequence[Profile]) -> dict[str, dict[int | None, Profile]]:
    """Each column's by cluster, and under None the overall one."""
    found: dict[str, dict[int | None, Profile]] = {}
    for each in profiles:
        found.setdefault(each.column, {None: each._whole})[each.cluster] = each
    return found


def tables_of(profiles: Sequence[Profile], key: Sequence[str], rows: int) -> list[Table]:
    """`rows` is how many the job has, and `key` names one."""
    found, unit = [], listed(list(key), 60) or "row"
    for own in by_column(profiles).values():
        whole, notes = own[None], []
        if whole.lines == "any":
            notes.append(f"Each {unit} counts under every value that its lines have.")
        elif whole.lines:
            notes.append(
                f"Each {unit} has {_OVER_LINES[whole.lines]}; the mean and median are of those."
            )
        if whole.count < rows:
            notes.append(f"Left out, for want of a value: {plural(rows - whole.count, 'row')}.")
        if whole.kind != "categories":
            found.append(_of_amounts(own, " ".join(notes)))
        if whole.rates is not None:
            found.append(_of_rates(own, " ".join(notes * (whole.kind == "categories"))))
    return found


def share_of_sum(profile: Profile, every: Sequence[Profile]) -> float | None:
    """None where some sums are negative, since shares would then pass 100%."""
    total = profile._whole._total
    if not total or any((each.sum or 0) < 0 for each in every):
        return None
    return (profile.sum or 0) / total


def _of_amounts(own: dict[int | None, Profile], note: str) -> Table:
    whole = own[None]
    shares = share_of_sum(whole, list(own.values())) is not None
    header = ["sum"] * (whole._total is not None) + ["of all"] * shares + ["mean", "median"]

    def cells(each: Profile) -> list[tuple[str, float | None]]:
        share = share_of_sum(each, ())
        found = {name: getattr(each, name) for name in ("sum", "mean", "median")}
        shown = {name: (each._shown(value), value) for name, value in found.items()}
        return [shown.get(name) or (percent(share or 0), share) for name in header]

    return Table(whole.column, note, header, {number: cells(p) for number, p in own.items()})


def _of_rates(own: dict[int | None, Profile], note: str) -> Table:
    whole = own[None]
    usual = whole.rates or {}

    def cells(each: Profile) -> list[tuple[str, float | None]]:
        rates = each.rates or {}
        if len(usual) <= FEW_VALUES:
            return [(percent(rates[v]), rates[v]) if rates else ("-", None) for v in usual]
        parts = [
            f"{listed([value], 32)} {percent(rates[value], 0)}"
            + f" (all {percent(usual[value], 0)})" * (each is not whole)
            for value in each._apart(3)
        ]
        return [(", ".join(parts) or "-", None)]

    few = len(usual) <= FEW_VALUES
    header = list(usual) if few else [f"the most notable of {len(usual):,} values"]
    return Table(whole.column, note, header, {n: cells(p) for n, p in own.items()}, few)
