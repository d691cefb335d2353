"""streamclust predict"""

import argparse

from streamclust.cli import arguments as shared
from streamclust.cli.loading import check_room_for, model_at
from streamclust.cli.progress import PAUSED, watched
from streamclust.cli.terminal import say
from streamclust.engine.options import EXTRAS, OutputArguments, RunOptions
from streamclust.runtime.control import Pause

_EXAMPLES = """\
  streamclust predict jobs/orders today.parquet --output today-labels.parquet
  streamclust predict orders.model postgresql:///shop --table carts --output-table cart_clusters

The key, the item column and the missing values are those of the fit unless others are given.
"""


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands,
        "predict",
        "label other rows, changing nothing in the job",
        usage="DIR SOURCE --output FILE [options]",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=run)
    parser.add_argument("job", metavar="DIR", help="the job's folder, or a saved model")
    shared.add_source(parser, choose_columns=False)
    shared.add_missing(parser.add_argument_group("items"))
    shared.add_scheduler(shared.add_running(parser, resumable=False))
    add_labels(parser)


def add_labels(parser: shared.Parser) -> None:
    """Where the labels go, and which columns they have."""
    shared.add_output(parser)
    parser._action_groups[-1].add_argument(
        "--with",
        dest="with_",
        metavar=",".join(EXTRAS),
        action="append",
        help="more columns: the cluster's name, and the probability that the cluster is right",
    )


def run(arguments: argparse.Namespace) -> int:
    options = RunOptions.parse(**shared.given(arguments, *OutputArguments.__annotations__))
    try:
        with watched(arguments) as control:
            check_room_for(arguments.job, options.memory)
            model_at(arguments.job)._predict_to(shared.source_of(arguments), options, control)
    except Pause:
        say("Stopped. The output is as it was; run the command again.")
        return PAUSED
    return 0
