"""streamclust describe"""

import argparse
from typing import TYPE_CHECKING

from streamclust.cli import arguments as shared
from streamclust.cli.loading import add_explaining, description_at
from streamclust.cli.terminal import show, show_json, table
from streamclust.errors import InputError
from streamclust.runtime.text import clipped, listed, percent, visible
from streamclust.runtime.units import plural, whole_number

if TYPE_CHECKING:
    from streamclust.explain.blocks import Block
    from streamclust.explain.clusters import Cluster
    from streamclust.explain.examples import Example
    from streamclust.explain.themes import Theme
    from streamclust.model import Description

_EXAMPLES = """\
  streamclust describe jobs/orders
  streamclust describe jobs/orders --cluster 3,7 --top 20
  streamclust describe jobs/orders --profile "quantity * price AS revenue,country" --stability
  streamclust describe jobs/orders --odd 20 --tree
  streamclust describe jobs/animals --compare species
  streamclust describe jobs/orders --json | jq '.clusters[].name'
"""
#: Up to this many clusters are all shown in full. Of more, so many are listed, and ten shown.
_FEW = 30
_IN_FULL = 10


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands, "describe", "show what each cluster is", usage="DIR [options]", examples=_EXAMPLES
    )
    parser.set_defaults(run=run)
    parser.add_argument("job", metavar="DIR", help="the job's folder, or a saved model")
    shared.add_json(parser)
    group = parser.add_argument_group("what to show")
    which = group.add_mutually_exclusive_group()
    which.add_argument(
        "--cluster", metavar="N[,N]", type=shared.names, action="extend", help="only these clusters"
    )
    which.add_argument(
        "--all", action="store_true", help=f"every cluster, even if there are over {_FEW}"
    )
    group.add_argument(
        "--top", metavar="N", type=int, help="items for each cluster (default: 8, or 100 in JSON)"
    )
    group.add_argument(
        "--typical", metavar="N", type=int, help="rows for each cluster (default: 3)"
    )
    group.add_argument(
        "--stability", action="store_true", help="how far each cluster comes back in other fits"
    )
    add_explaining(parser, group)


def run(arguments: argparse.Namespace) -> int:
    from streamclust.explain.blocks import blocks_of
    from streamclust.explain.themes import themes_of

    top = None if arguments.top is None else whole_number(arguments.top, "top", 1)
    description = description_at(arguments)
    chosen = _chosen(description, arguments.cluster) if arguments.cluster else None
    if arguments.json:
        found = description.to_dict(top or 100)
        if chosen:
            numbers = {cluster.cluster for cluster in chosen}
            for part in found.keys() & {"clusters", "profile"}:
                found[part] = [each for each in found[part] if each["cluster"] in numbers]
        show_json(found)
        return 0
    clusters = list(description.clusters)
    many = len(clusters) > _FEW and not (chosen or arguments.all)
    clusters = chosen or (description._largest(_FEW) if many else clusters)
    _show_overview(description, clusters)
    in_full = clusters[:_IN_FULL] if many else clusters
    themes = themes_of(in_full)
    for c in in_full:
        _show_cluster(c, themes.get(c.cluster), description.typical.get(c.cluster, []), top or 8)
    for title, rows in (("Borderline", description.borderline), ("Outlying", description.outliers)):
        if rows and not chosen:
            show("", f"{title} rows, for example:")
            show(*(f"  {_row(row)}" for row in rows))
    if many:
        show("", f"These are the {_IN_FULL} largest. --cluster N shows another, and --all all.")
    # What was asked for comes last, where a terminal leaves it in view.
    steps = None if arguments.all else _FEW
    for block in blocks_of(description, clusters, steps):
        _show_block(block)
    return 0


def _chosen(description: "Description", wanted: list[str]) -> list["Cluster"]:
    known = {str(cluster.cluster): cluster for cluster in description.clusters}
    for name in wanted:
        if name not in known:
            raise InputError(f"There is no cluster {name}. There are {listed(list(known), 60)}.")
    return [known[name] for name in dict.fromkeys(wanted)]


def _show_overview(description: "Description", clusters: list["Cluster"]) -> None:
    from streamclust.explain.naming import shortened

    show(f"{description._headline}. {description.summary}.", *description._remarks)
    show(*(f"Warning: {warning}" for warning in description._all_warnings))
    rows = [[str(c.cluster), f"{c.n:,}", percent(c.share), shortened(c.name, 76)] for c in clusters]
    if rest := len(description.clusters) - len(clusters):
        n = sum(c.n for c in description.clusters) - sum(c.n for c in clusters)
        share = 1 - sum(c.share for c in clusters)
        rows.append(["", f"{n:,}", percent(share), f"({plural(rest, 'other cluster')})"])
    show("", *table(["cluster", "rows", "share", "name"], rows, ">>><"))


def _show_block(block: "Block") -> None:
    show("", block.title, *block.notes)
    if block.rows:
        show("", *table(block.header, block.rows, block.align))


def _show_cluster(
    c: "Cluster", themes: "list[Theme] | None", typical: list["Example"], top: int
) -> None:
    show("", f"Cluster {c.cluster}: {clipped(visible(c.name), 300)}")
    features = f"; N {c.n:,}, S {c.s:,}, W {c.w:,}" if c.w else ""
    show(f"  {plural(c.n, 'row')} ({percent(c.share)}){features}")
    if agreed := [f"{name} {percent(share, 0)}" for name, (_, share) in c._agreed.items()]:
        show(f"  Subspace: {listed(agreed, 400)}")
    if themes:
        words = [f"{each.word} (lift {each.lift:.1f})" for each in themes]
        show(f"  Words in its items: {listed(words, 160)}")
    means = [[m.column, *m._cells] for m in c.columns[:top]]
    distinct = c._distinct(top)
    items = [[i.subject, f"{round(i.share * c.n):,}", i.here, f"{i.lift:,.1f}"] for i in distinct]
    for header, rows in (
        (["column", "mean", "sd", "overall", "deviation"], means),
        (["item", "rows", "share", "lift"], items),
    ):
        if rows:
            cells = [[clipped(visible(name), 64), *rest] for name, *rest in rows]
            show(*(f"  {line}" for line in table(header, cells, "<>>>>")))
    for each in (each for each in distinct if each.echoes):
        show(f"  The same counts as {listed([each.subject], 64)}: {listed(each.echoes, 160)}")
    if typical:
        room = 160 if c.columns else 80
        show("  Typical rows:")
        show(*(f"    {row._named(50)}: {listed(row._telling_first(c), room)}" for row in typical))


def _row(row: "Example") -> str:
    where = f" (cluster {row.cluster})" if row.cluster >= 0 else ""
    return f"{row._named(50)}{where}: {listed(row.items, 80)}"
