"""Opens the job or saved model that a command names."""

import argparse
from contextlib import nullcontext
from dataclasses import fields, replace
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


def add_explaining(parser: shared.Parser, shown: "argparse._ArgumentGroup") -> None:
    """The options that `describe` and `report` share. `shown` is the group of what to show."""
    shown.add_argument("--odd", metavar="N", type=int, help="the N least usual rows, and why")
    shown.add_argument("--tree", action="store_true", help="how the clusters merge into fewer")
    group = parser.add_argument_group("columns of the source, which is read again")
    group.add_argument(
        "--profile",
        metavar="A,B",
        action="append",
        help="sums, means and rates of these columns or SQL expressions, in each cluster",
    )
    group.add_argument(
        "--compare", metavar="COL", help="how far the clusters agree with this column's classes"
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
    from streamclust.explain.account import Asked, describe_job, describe_model
    from streamclust.model import Description

    asked = Asked(**shared.given(arguments, *(each.name for each in fields(Asked))))
    if arguments.source is not None and not asked.reads_source:
        raise InputError("--source has no effect without --compare or --profile. Give one too.")
    if Path(arguments.job).is_file():
        for name in ("compare", "profile", "odd", "stability"):
            if getattr(asked, name):
                use = "to" if name in ("compare", "profile") else "for"
                raise InputError(
                    f"A saved model has no rows {use} --{name}. Name the job's folder."
                )
        warn_unused(arguments, "a saved model, which has no rows", "typical", "memory", "threads")
        model = model_at(arguments.job)
        return Description._of(describe_model(model._profiles, tree=asked.tree), model)
    resources = RunOptions.parse(**shared.given(arguments, "memory", "threads")).resources(None)
    folder, source = JobFolder(arguments.job), source_at(arguments)
    try:
        with watched(arguments) if asked.takes_long else nullcontext(Control()) as control:
            return Description._of(describe_job(folder, source, asked, resources, control, output))
    except Pause:
        raise KeyboardInterrupt from None
