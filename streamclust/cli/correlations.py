"""streamclust correlations"""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

from streamclust.cli import arguments as shared
from streamclust.cli.progress import PAUSED, say_paused, watched
from streamclust.cli.terminal import say, show, show_json, table
from streamclust.engine.options import RunOptions

if TYPE_CHECKING:
    from streamclust.engine.care.findings import Findings

_EXAMPLES = """\
  streamclust correlations wages.csv
  streamclust correlations sensors.parquet --exclude serial --delta 0.9 --max-size 3 --json
  streamclust correlations postgresql:///shop --table invoices --job jobs/invoices --time-limit 1h
"""
_MOST_SHOWN = 50


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands,
        "correlations",
        "find linear equations that hold among numeric columns",
        usage="SOURCE [--json] [options]",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=run)
    shared.add_json(parser)
    shared.add_source(parser, baskets=False)
    shared.add_missing(parser.add_argument_group("values"))

    add = parser.add_argument_group("search").add_argument
    add("--max-size", metavar="N", type=int, help="the most columns in an equation (default: 4)")
    add(
        "--epsilon",
        metavar="SHARE",
        type=float,
        help="the most variance that it may leave unexplained (default: 0.006)",
    )
    add("--delta", metavar="SHARE", type=float, help="of the rows must support it (default: 0.5)")
    add("--rank", metavar="K", type=int, help="equations that must hold at once (default: 1)")
    add(
        "--deletion",
        choices=["distance", "successive"],
        help="how rows are left out; successive is far slower (default: distance)",
    )
    add("--seed", metavar="N", type=int, help="chooses the sample (default: 0)")
    add("--max-sets", metavar="N", type=int, help="allow a search of this many sets of columns")

    add = shared.add_running(parser).add_argument
    add("--job", metavar="DIR", help="keep the work in this folder, so that it can resume")
    add("--restart", action="store_true", help="start the job over, with any settings")


def run(arguments: argparse.Namespace) -> int:
    with watched(arguments) as control:
        from streamclust.engine.care.driver import find
        from streamclust.methods.care.settings import SearchSettings

        result = find(
            shared.source_of(arguments),
            SearchSettings(
                **shared.given(arguments, *(each.name for each in fields(SearchSettings)))
            ),
            RunOptions.parse(
                **shared.given(arguments, "time_limit", "checkpoint_every", "memory", "threads")
            ),
            control,
            **shared.given(arguments, "job", "restart", "max_sets"),
        )
    if result is None and arguments.job is None:
        say("Stopped. To be able to resume a search, give --job.")
        raise KeyboardInterrupt
    if result is None:
        say_paused(arguments)
    if arguments.json:
        paused = {"state": "paused", "correlations": None}
        show_json(paused if result is None else result.to_dict())
    elif result is not None:
        _show(result)
    return PAUSED if result is None else 0


def _show(result: "Findings") -> None:
    from streamclust.engine.care.findings import ALIGNED, HEADER, LOOSE

    if not result:
        show(f"{result._headline}. A higher --epsilon or a lower --delta asks for less.")
        return
    shown = result[:_MOST_SHOWN]
    show(f"{result._headline}, strongest first.", "")
    show(*table(HEADER, [each._line for each in shown], ALIGNED))
    if len(result) > len(shown):
        show(f"and {len(result) - len(shown):,} more, which --json lists")
    notes = [LOOSE] * any(each.loose for each in shown)
    units = {name: unit for each in shown for name, unit in each._bare_units.items()}
    if notes := notes + [f"{name} is in {unit}." for name, unit in units.items()]:
        show("", *notes)
