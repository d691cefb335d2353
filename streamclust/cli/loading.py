"""Opens the job or saved model that a command names."""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from streamclust.cli import arguments as shared
from streamclust.cli.progress import watched
from streamclust.cli.terminal import say
from streamclust.engine.options import RunOptions
from streamclust.errors import InputError
from streamclust.runtime.control import Control, Pause
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import read_manifest

if TYPE_CHECKING:
    from streamclust.model import Description, Model
    from streamclust.sources.source import Source


def add_comparing(parser: shared.Parser) -> None:
    group = parser.add_argument_group("comparing")
    group.add_argument(
        "--compare", metavar="COL", help="cross the clusters with this column of the source"
    )
    group.add_argument(
        "--source", metavar="SOURCE", help="where to read it, if it has moved or needs a password"
    )
    shared.add_running(parser, resumable=False)


def warn_unused(arguments: argparse.Namespace, what: str, *names: str) -> None:
    for name in shared.given(arguments, *names):
        say(f"warning: --{name} has no effect on {what}.")


def model_at(path: str) -> "Model":
    """From a job folder, or from a file that `save` wrote."""
    from streamclust.model import Model

    return Model.load(path) if Path(path).is_file() else Model._in(JobFolder(path))


def check_room_for(path: str, memory: int) -> None:
    """Loading a model that is too large to predict with would itself overshoot the budget."""
    from streamclust.encoding.encoder import check_room
    from streamclust.store.model_file import items_in

    if Path(path).is_file():
        check_room(items_in(Path(path)), memory)
    elif result := read_manifest(JobFolder(path)).result:
        check_room(result.clusters.items, memory)


def source_at(arguments: argparse.Namespace) -> "Source":
    """The source of the job's result, or what stands for it."""
    from streamclust.store.settings import source_from

    manifest = read_manifest(JobFolder(arguments.job))
    run = manifest.result or manifest.run
    source = source_from(run.settings if run else {"source": None})
    return source if arguments.source is None else replace(source, data=arguments.source)


def description_at(arguments: argparse.Namespace, output: Path | None = None) -> "Description":
    from streamclust.explain.account import describe_job
    from streamclust.model import Description

    if arguments.source is not None and arguments.compare is None:
        raise InputError("--source has no effect without --compare. Give both or neither.")
    if Path(arguments.job).is_file():
        if arguments.compare is not None:
            raise InputError("A saved model has no rows to --compare. Name the job's folder.")
        warn_unused(arguments, "a saved model, which has no rows", "typical", "memory", "threads")
        return model_at(arguments.job).describe()
    resources = RunOptions.parse(**shared.given(arguments, "memory", "threads")).resources(None)
    folder, source = JobFolder(arguments.job), source_at(arguments)
    typical = shared.given(arguments, "typical")
    try:
        # Only a comparison takes long enough to need a progress bar.
        with watched(arguments) if arguments.compare else nullcontext(Control()) as control:
            account = describe_job(
                folder,
                source,
                resources,
                control,
                column=arguments.compare,
                output=output,
                **typical,
            )
    except Pause:
        raise KeyboardInterrupt from None
    return Description._of(account)
