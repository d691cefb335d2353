"""streamclust report"""

import argparse
from functools import partial
from pathlib import Path

from streamclust.cli import arguments as shared
from streamclust.cli.loading import add_comparing, description_at, source_at, warn_unused
from streamclust.cli.terminal import say
from streamclust.errors import InputError
from streamclust.store.folder import JobFolder

_EXAMPLES = """\
  streamclust report jobs/orders --output orders.html
  streamclust report jobs/orders --output orders.html --compare country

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
    add_comparing(parser)


def run(arguments: argparse.Namespace) -> int:
    from streamclust.engine.care.state import KIND
    from streamclust.explain import report

    path, folder = arguments.output, JobFolder(arguments.job)
    describe = partial(description_at, arguments, Path(path).expanduser())
    if Path(arguments.job).is_file():
        report.write_report(path, describe, saved=Path(arguments.job))
    elif (folder.read() or {}).get("kind") == KIND:
        for name in shared.given(arguments, "compare", "source"):
            raise InputError(f"--{name} is for clusters, and {folder.path} holds correlations.")
        warn_unused(arguments, "a report of correlations", "memory", "threads")
        report.write_correlations(path, folder)
    else:
        report.write_report(path, describe, folder, source_at(arguments))
    say(f"Wrote the report to {path}.")
    return 0
