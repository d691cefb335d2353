"""Tables for notebooks. They need no extra, and take their colours from the notebook's theme."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from streamclust.errors import StreamclustError
from streamclust.text import clipped, listed, number, percent, visible
from streamclust.units import plural

if TYPE_CHECKING:
    from streamclust.correlation_search import Correlations
    from streamclust.explain.description import Description
    from streamclust.explain.profiles import Cluster
    from streamclust.job import Job

_MOST_ROWS = 25


def description_html(description: "Description", title: str = "") -> str:
    clusters, crossed = description._largest(_MOST_ROWS), description.comparison
    header = ["cluster", "name", "rows", "share", "most telling"]
    rows = [
        [str(c.cluster), clipped(c.name, 90), f"{c.n:,}", percent(c.share), _telling(c)]
        for c in clusters
    ]
    if crossed:
        header.append(crossed.column)
        for row, cluster in zip(rows, clusters, strict=True):
            row.append(crossed._mostly(cluster.cluster, 50))
    rest = len(description.clusters) - len(clusters)
    notes = [
        *([f"And {plural(rest, 'smaller cluster')}."] if rest else []),
        *description._remarks,
        *(f"Warning: {warning}" for warning in description._all_warnings),
    ]
    heading = f"{title}{description._headline}. {description.summary}."
    return _display(heading, header, rows, "><>><<", notes)


def job_html(job: "Job") -> str:
    """Never raises over the job's state, since showing a job is how one learns of that."""
    title = f"Job {job.path.name}"
    try:
        if job._folder.read() is None:
            return _display(f"{title}, not started. Call run().", notes=[repr(job.source)])
        status = job.status()
        title += f", {status.state}"
        if not status.scans:
            return _display(f"{title}, with no clusters yet.", notes=[status.error or ""])
        return description_html(job.describe(typical=0), f"{title}: ")
    except StreamclustError as error:
        return _display(f"{title}.", notes=[str(error)])


def correlations_html(found: "Correlations") -> str:
    rows = [each._cells for each in found[:_MOST_ROWS]]
    rest = len(found) - len(rows)
    notes = [f"And {rest:,} more."] * bool(rest) + [f"Warning: {w}" for w in found.warnings]
    return _display(f"{found._headline}.", ["support", "objective", "equation"], rows, ">><", notes)


def _telling(cluster: "Cluster") -> str:
    parts = [f"{i.item} {percent(i.share, 0)} (lift {i.lift:,.1f})" for i in cluster.items(4)]
    parts += [
        f"{c.column} {number(c.mean)} (overall {number(c.overall)})" for c in cluster.columns[:4]
    ]
    return listed(parts, 200)


def _display(
    heading: str,
    header: Sequence[str] = (),
    rows: Sequence[Sequence[str]] = (),
    align: str = "",
    notes: Sequence[str] = (),
) -> str:
    """The one place where text becomes markup. `align` has < or > for each column."""

    def text(value: str) -> str:
        return escape(visible(value))

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if side == "<" else "right" for side in align)
        parts = (
            f'<{tag} style="text-align:{side}">{text(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=False)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
    after = "".join(f"<p>{text(note)}</p>" for note in notes if note)
    # The classes keep a notebook from typesetting what lies between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{text(heading)}</strong></p>'
        f"{table if rows else ''}{after}</div>"
    )
