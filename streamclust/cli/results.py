"""streamclust accept, and streamclust rollback"""

import argparse

from streamclust.cli import arguments as shared
from streamclust.cli.progress import EXIT_STATUSES, say_paused, watched
from streamclust.cli.terminal import show, show_json
from streamclust.engine import results
from streamclust.engine.options import OUTPUT
from streamclust.runtime.units import plural

_COMMANDS = {
    "accept": (results.accept, "publish a held result, or vouch for a suspect one"),
    "rollback": (results.roll_back, "restore and publish the result before the newest"),
}
_EXAMPLES = """\
  streamclust {} jobs/orders

The labels go where the last fit sent them, unless you name another output.
"""


def register(commands: shared.Commands) -> None:
    for name, (move, summary) in _COMMANDS.items():
        parser = shared.add_command(
            commands, name, summary, usage="DIR [options]", examples=_EXAMPLES.format(name)
        )
        parser.set_defaults(run=run, move=move)
        parser.add_argument("job", metavar="DIR", help="the job's folder")
        shared.add_json(parser)
        shared.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    with watched(arguments) as control:
        from streamclust.job import Job

        job = Job.open(arguments.job, **{name: getattr(arguments, name) for name in OUTPUT})
        status = job._repoint(arguments.move, control)
    if status.state == "paused":
        say_paused(arguments)
    if arguments.json:
        show_json(status.to_dict())
    elif status.state == "done":
        clusters = plural(status.clusters, "cluster")
        show(f"The job now has {plural(status.rows, 'row')} in {clusters}. {status.summary}.")
    return EXIT_STATUSES[status.state]
