"""streamclust inspect"""

import argparse
from itertools import groupby
from typing import TYPE_CHECKING

from streamclust.cli import arguments as shared
from streamclust.cli.terminal import show, show_json, table
from streamclust.runtime.control import Control
from streamclust.runtime.text import clipped, listed, visible

if TYPE_CHECKING:
    from streamclust.explain.inspection import Inspection

_EXAMPLES = """\
  streamclust inspect orders.csv
  streamclust inspect postgresql:///shop --table order_lines --json | jq .suggested

It reads only the first rows, and writes nothing. Options that you give are kept.
"""
#: More columns in a row that have one role for one reason share a line.
_MOST_ALIKE = 20


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands,
        "inspect",
        "show how a source would be read, and the fit command that suits it",
        usage="SOURCE [--json] [options]",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=run)
    shared.add_json(parser)
    shared.add_source(parser)
    shared.add_values(parser)


def run(arguments: argparse.Namespace) -> int:
    from streamclust.engine.preview import preview
    from streamclust.explain.inspection import Inspection

    found = Inspection._of(preview(shared.source_of(arguments), Control()))
    if arguments.json:
        show_json(found.to_dict())
    else:
        _show(found)
    return 0


def _show(found: "Inspection") -> None:
    show(f"{found._headline}.", *found.notes, "")
    rows = []
    for (role, reason), alike in groupby(found.columns, lambda c: (c["role"], c["reason"])):
        names = [clipped(visible(column["name"]), 40) for column in alike]
        if len(names) > _MOST_ALIKE:
            names = [f"{names[0]} to {names[-1]} ({len(names):,})"]
        rows += [[name, role, reason] for name in names]
    show(*table(["column", "role", "why"], rows, "<<<"))
    if found.rows:
        show("", "The first rows:")
    for row in found.rows:
        key = ", ".join(f"{name} {value}" for name, value in row["key"].items())
        show(f"  {clipped(visible(key), 50)}: {listed(row['items'], 120) or '(nothing)'}")
    show("", "To cluster it:", f"  {found.command}")
