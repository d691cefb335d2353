"""streamclust accept, rollback, rename and merge: each changes the result and publishes it."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from streamclust.cli import arguments as shared
from streamclust.cli.predict import add_labels
from streamclust.cli.progress import PAUSED, say_paused, watched
from streamclust.cli.terminal import say, show, show_json
from streamclust.engine import edits, results
from streamclust.engine.options import OUTPUT
from streamclust.engine.status import Status, status_of
from streamclust.runtime.units import plural
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Manifest, read_manifest

_WHERE = "The labels go where the last fit sent them, unless you name another output.\n"
_LASTING = "The edit lasts through refreshes and refits, and `rollback` undoes it.\n"
_RENAME = f"""\
  streamclust rename jobs/orders 3 "Christmas shoppers"
  streamclust rename jobs/orders 3 ""        back to the generated name
  streamclust rename jobs/orders 3 -- -20%    a name that starts with a dash

{_LASTING}`fit --with name` puts the names in the labels.
"""
_MERGE = f"""\
  streamclust merge jobs/orders 2,5

The merged cluster has the first of the numbers.
{_LASTING}"""
_STILL = {
    "held": "The held result still waits for `streamclust accept`.",
    "paused": "The unfinished run goes on at the next `streamclust fit`.",
}


def register(commands: shared.Commands) -> None:
    def command(
        name: str, summary: str, run: Any, usage: str = "DIR", examples: str = ""
    ) -> shared.Parser:
        examples = (examples or f"  streamclust {name} jobs/orders\n\n") + _WHERE
        parser = shared.add_command(
            commands, name, summary, usage=f"{usage} [options]", examples=examples
        )
        parser.set_defaults(run=run)
        parser.add_argument("job", metavar="DIR", help="the job's folder")
        shared.add_json(parser)
        add_labels(parser)
        return parser

    rename = command("rename", "give a cluster a name of your own", _rename, "DIR N NAME", _RENAME)
    rename.add_argument("cluster", metavar="N", type=_number, help="the cluster's number")
    rename.add_argument("name", metavar="NAME", type=str, help="any text")
    merge = command("merge", "make several clusters one", _merge, "DIR N,N", _MERGE)
    merge.add_argument("clusters", metavar="N,N", type=_numbers, nargs="+", help="their numbers")
    accept, roll_back = (partial(_publish, move=m) for m in (results.accept, results.roll_back))
    command("accept", "publish a held result, or vouch for a suspect one", accept)
    command("rollback", "undo the newest run, rename or merge, and publish that", roll_back)


def _number(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"a cluster is given by its number, not {text!r}"
        ) from None


def _numbers(text: str) -> list[int]:
    return [_number(each) for each in text.strip(",").split(",")]


def _rename(arguments: argparse.Namespace) -> int:
    number = arguments.cluster

    def outcome(status: Status) -> str:
        name = status.names.get(number)
        return f"Cluster {number} " + (f"is now named {name}." if name else "has a generated name.")

    return _publish(arguments, partial(edits.rename, cluster=number, name=arguments.name), outcome)


def _merge(arguments: argparse.Namespace) -> int:
    def outcome(status: Status) -> str:
        result = read_manifest(JobFolder(arguments.job)).result
        assert result is not None
        number = result.edited.number(arguments.clusters[0][0])
        return (
            f"Cluster {number} now has {plural(result.sizes.get(str(number), 0), 'row')}, and the "
            f"job has {plural(len(result.sizes), 'cluster')}."
        )

    return _publish(arguments, partial(edits.merge, clusters=arguments.clusters), outcome)


def _outcome(status: Status) -> str:
    rows, clusters = plural(status.rows, "row"), plural(status.clusters, "cluster")
    return f"The job now has {rows} in {clusters}. {status.summary}."


def _publish(
    arguments: argparse.Namespace,
    move: Callable[[Manifest, object], None],
    outcome: Callable[[Status], str] = _outcome,
) -> int:
    with watched(arguments) as control:
        from streamclust.job import Job

        options = {name: getattr(arguments, name) for name in OUTPUT}
        job = Job.open(arguments.job, **options | {"with_": arguments.with_})
        published = job._driver.repoint(move, control)
    status = status_of(job._folder, running=False)
    if not published:
        say_paused(arguments)
    elif status.state in _STILL:
        say(_STILL[status.state])
    if arguments.json:
        show_json(status.to_dict())
    elif published:
        show(outcome(status))
    return 0 if published else PAUSED
