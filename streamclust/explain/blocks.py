"""What was asked for beyond the clusters themselves, as text tables for terminals and notebooks."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamclust.explain.account import Account
from streamclust.explain.clusters import Cluster
from streamclust.explain.compare import Comparison
from streamclust.explain.examples import key_text
from streamclust.explain.naming import shortened
from streamclust.explain.odd import OddRow
from streamclust.explain.stability import word
from streamclust.explain.tree import Merge
from streamclust.explain.worth import FEW_VALUES, Table
from streamclust.runtime.text import clipped, listed, percent, visible

_NAME = 40


@dataclass(frozen=True)
class Block:
    title: str
    notes: list[str]
    header: list[str]
    rows: list[list[str]]
    #: A < or > for each column.
    align: str


def blocks_of(account: Account, clusters: Sequence[Cluster], steps: int | None) -> list[Block]:
    """For these clusters, and of the tree the last so many `steps`."""
    names: dict[int | None, str] = {c.cluster: shortened(c.name, _NAME) for c in clusters}
    names |= {-1: "(no cluster)"} if account.unclustered else {}
    found = [_stability(clusters, names)] if account._stability is not None else []
    found += [_comparison(account._classes, names)] if account._classes else []
    found += [_profile(table, names | {None: "(all rows)"}) for table in account._worth]
    found += [] if account.tree is None else [_tree(account.tree, steps)]
    return found + ([] if account.odd is None else [_odd(account.odd)])


def _stability(clusters: Sequence[Cluster], names: dict[int | None, str]) -> Block:
    rows = [
        [str(c.cluster), names[c.cluster], f"{c.stability:.2f}", word(c.stability)]
        for c in clusters
        if c.stability is not None
    ]
    note = "How far each cluster comes back when random halves of the rows are clustered afresh."
    return Block("Stability:", [note], ["cluster", "name", "stability", ""], rows, "><><")


def _comparison(crossed: Comparison, names: dict[int | None, str]) -> Block:
    values, numbers = crossed.values, [number for number in names if number is not None]
    if len(values) <= FEW_VALUES:
        header, align = [clipped(visible(value), 16) for value in values], ">" * len(values)
        cells = [[f"{crossed.counts.get(n, {}).get(v, 0):,}" for v in values] for n in numbers]
    else:
        header, align = ["commonest values"], "<"
        cells = [[crossed._mostly(n, 72)] for n in numbers]
    rows = [[str(n), *own] for n, own in zip(numbers, cells, strict=True)]
    title, notes = f"Compared with {crossed.column}:", [crossed._verdict, *crossed._caveats]
    return Block(title, notes, ["cluster", *header], rows if values else [], ">" + align)


def _profile(table: Table, names: dict[int | None, str]) -> Block:
    header = (
        [clipped(visible(name), 16) for name in table.header] if table.figures else table.header
    )
    rows = [["" if n is None else str(n), name, *table.texts(n)] for n, name in names.items()]
    align = "><" + "<>"[table.figures] * len(header)
    notes = [table.note] * bool(table.note)
    return Block(f"Profile of {table.column}:", notes, ["cluster", "name", *header], rows, align)


def _tree(tree: list[Merge], steps: int | None) -> Block:
    def side(numbers: tuple[int, ...]) -> str:
        return listed([str(number) for number in numbers], 32)

    rows = [
        [str(len(tree) - j), side(step.left), side(step.right), f"{step.rows:,}", _kept(step)]
        for j, step in enumerate(tree)
    ]
    note = "The most alike merge first. Kept is what is left of the differences between clusters."
    header = ["clusters left", "merging", "with", "rows", "kept"]
    notes = [note if tree else "There is nothing to merge."]
    return Block("Tree:", notes, header, rows[-(steps or 0) :], "><<>>")


def _kept(step: Merge) -> str:
    return percent(round(step.kept, 9), 0)


def _odd(odd: list[OddRow]) -> Block:
    rows = [
        ([key_text(row.key, 40), str(row.cluster)] if j == 0 else ["", ""])
        + [clipped(visible(reason), 200)]
        for row in odd
        for j, reason in enumerate(row.reasons)
    ]
    return Block("The least usual rows:", [], ["row", "cluster", "why"], rows, "<><")
