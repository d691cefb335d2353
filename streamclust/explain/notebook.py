"""Tables for notebooks. They need no extra, and take their colours from the notebook's theme."""

from collections.abc import Sequence
from dataclasses import replace
from html import escape

from streamclust.engine.care.findings import ALIGNED, HEADER, Findings
from streamclust.explain.account import Account
from streamclust.explain.blocks import blocks_of
from streamclust.explain.clusters import Cluster
from streamclust.explain.naming import shortened
from streamclust.runtime.text import listed, percent, visible
from streamclust.runtime.units import plural

_MOST_ROWS = 25


def account_html(account: Account, title: str = "") -> str:
    clusters, crossed = account._largest(_MOST_ROWS), account._classes
    header = ["cluster", "name", "rows", "share", "most telling"]
    rows = [
        [str(c.cluster), shortened(c.name, 90), f"{c.n:,}", percent(c.share), _telling(c)]
        for c in clusters
    ]
    if crossed:
        header.append(crossed.column)
        for row, cluster in zip(rows, clusters, strict=True):
            row.append(crossed._mostly(cluster.cluster, 50))
    rest = len(account.clusters) - len(clusters)
    notes = [
        *([f"And {plural(rest, 'smaller cluster')}."] if rest else []),
        *account._remarks,
        *([f"{crossed.column}: {crossed._verdict}", *crossed._caveats] if crossed else []),
        *(f"Warning: {warning}" for warning in account._all_warnings),
    ]
    heading = f"{title}{account._headline}. {account.summary}."
    return display(heading, header, rows, "><>><", notes) + "".join(
        display(block.title, block.header, block.rows, block.align, block.notes)
        for block in blocks_of(replace(account, comparison=None), clusters, _MOST_ROWS)
    )


def findings_html(found: Findings) -> str:
    rows = [each._line for each in found[:_MOST_ROWS]]
    rest = len(found) - len(rows)
    notes = [f"And {rest:,} more."] * bool(rest) + [f"Warning: {w}" for w in found.warnings]
    return display(f"{found._headline}.", HEADER, rows, ALIGNED, notes)


def _telling(cluster: Cluster) -> str:
    parts = [f"{each.subject} {each.here} (overall {each.overall})" for each in cluster._traits[:4]]
    return listed(parts, 200)


def display(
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
