"""streamclust save"""

import argparse

from streamclust.cli import arguments as shared
from streamclust.cli.loading import model_at
from streamclust.cli.terminal import say

_EXAMPLES = """\
  streamclust save jobs/orders --output orders.model
  streamclust predict orders.model today.parquet --output labels.csv
"""


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands,
        "save",
        "write a job's model to one small file",
        usage="DIR --output FILE",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=run)
    parser.add_argument("job", metavar="DIR", help="the job's folder")
    parser.add_argument("--output", metavar="FILE", required=True, help="the file to write")


def run(arguments: argparse.Namespace) -> int:
    model_at(arguments.job).save(arguments.output)
    say(f"Wrote the model to {arguments.output}.")
    return 0
