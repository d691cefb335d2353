"""streamclust report"""

import argparse
from functools import partial
from pathlib import Path

from streamclust.cli import arguments as shared
from streamclust.cli.loading import add_explaining, description_at, source_at, warn_unused
from streamclust.cli.terminal import say
from streamclust.errors import InputError
from streamclust.store.folder import JobFolder

_EXAMPLES = """\
  streamclust report jobs/orders --output orders.html
  streamclust report jobs/orders --output orders.html --title "Why people shop" \\
      --profile "quantity * price AS revenue,country"

It needs the report extra: pip install 'streamclust[report]'
"""


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands,
        "report",
        "write one HTML file that explains a job",
        usage="DIR --output FILE.html [options]",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "job", metavar="DIR", help="a job of clusters or of correlations, or a saved model"
    )
    parser.add_argument("--output", metavar="FILE.html", required=True, help="the file to write")
    group = parser.add_argument_group("what to show")
    group.add_argument("--title", metavar="TEXT", help="the heading (default: from the job's name)")
    group.add_argument(
        "--stability",
        action=argparse.BooleanOptionalAction,
        help="how far each cluster comes back in other fits (default: shown, for a job)",
    )
    add_explaining(parser, group)


def run(arguments: argparse.Namespace) -> int:
    from streamclust.engine.care.state import KIND
    from streamclust.explain import report

    path, folder, title = arguments.output, JobFolder(arguments.job), arguments.title
    describe = partial(description_at, arguments, Path(path).expanduser())
    if Path(arguments.job).is_file():
        report.write_report(path, describe, saved=Path(arguments.job), title=title)
    elif (folder.read() or {}).get("kind") == KIND:
        for name in ("compare", "profile", "source", "stability", "odd", "tree"):
            if getattr(arguments, name):
                raise InputError(f"--{name} is for clusters, and {folder.path} holds correlations.")
        warn_unused(arguments, "a report of correlations", "memory", "threads")
        report.write_correlations(path, folder, title)
    else:
        arguments.stability, arguments.for_report = arguments.stability is not False, True
        report.write_report(path, describe, folder, source_at(arguments), title=title)
    say(f"Wrote the report to {path}.")
    return 0
