"""streamclust fit"""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

from streamclust.cli import arguments as shared
from streamclust.cli.predict import add_labels
from streamclust.cli.progress import EXIT_STATUSES, say_paused, watched
from streamclust.cli.terminal import say, show, show_json, table
from streamclust.engine.options import THRESHOLDS, OptionArguments
from streamclust.errors import InputError
from streamclust.methods.registry import CLASSES, method_class
from streamclust.runtime.text import clipped, percent
from streamclust.runtime.units import flag, plural

if TYPE_CHECKING:
    from streamclust.engine.status import Status
    from streamclust.job import Job
    from streamclust.methods.base import Method

_EXAMPLES = """\
  streamclust fit survey.csv --job jobs/survey --output labels.csv
  streamclust fit mushrooms.parquet --exclude type --missing '?' -r 2.6 --job jobs/mushrooms
  streamclust fit postgresql:///shop --table order_lines --key order_id --item sku \\
      --job jobs/orders --output-table order_clusters --guard

The same command resumes an unfinished job and refreshes a finished one.
"""
_METHOD_OPTIONS = (
    "repulsion", "clusters", "max_clusters", "seed", "starts", "objective", "unlike",
    "quality_weight", "kernel", "landmarks", "weights", "sample_size",
)  # fmt: skip
_MAIN_CLUSTERS = 20


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands,
        "fit",
        "start, resume or refresh a job",
        usage="SOURCE --job DIR [options]",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=run)
    parser.add_argument("--job", metavar="DIR", required=True, help="the folder that keeps the job")
    shared.add_json(parser)
    shared.add_source(parser)
    shared.add_values(parser)
    _add_method(parser.add_argument_group("method"))

    stopping = parser.add_argument_group("stopping")
    stopping.add_argument(
        "--max-scans", metavar="N", type=int, help="the first included (default: 20)"
    )
    stopping.add_argument(
        "--tolerance",
        metavar="SHARE",
        type=float,
        help="stop when no more of the rows move (default: 0.0001)",
    )

    shared.add_scheduler(shared.add_running(parser))

    nights = parser.add_argument_group("an existing job")
    nights.add_argument(
        "--guard", action="store_true", help="hold a suspect result back, and exit with 3"
    )
    nights.add_argument(
        "--thresholds",
        metavar="NAME=SHARE,...",
        type=_thresholds,
        action="extend",
        help="when a run is suspect (default: "
        + ", ".join(f"{name}={share}" for name, share in THRESHOLDS.items())
        + ")",
    )
    nights.add_argument(
        "--new-source", action="store_true", help="this path, URL or query continues the job's rows"
    )
    nights.add_argument(
        "--append-only",
        action="store_true",
        help="refresh by reading only new keys or new Parquet files",
    )
    nights.add_argument(
        "--refit", action="store_true", help="cluster afresh, with any settings; keep the numbers"
    )
    nights.add_argument("--restart", action="store_true", help="the same, but number from 0")
    add_labels(parser)


def _add_method(group: "argparse._ArgumentGroup") -> None:
    add = group.add_argument
    add("--method", choices=list(CLASSES), help="(default: entropy, or clope with --repulsion)")
    add(
        "-k",
        "--clusters",
        metavar="N|auto",
        type=_clusters,
        help="how many (default: auto; CLOPE merges only if asked)",
    )
    add("--max-clusters", metavar="N", type=int, help="(default: 1000)")
    add("--seed", metavar="N", type=int, help="(default: 0)")
    add(
        "-r",
        "--repulsion",
        metavar="R",
        type=_number,
        help="clope: higher gives more, purer clusters (default: chosen)",
    )
    add("--starts", metavar="N", type=int, help="entropy, subcad, forward: random starts")
    add(
        "--objective",
        choices=["shannon", "quadratic"],
        help="entropy: quadratic is the published one (default: shannon)",
    )
    add(
        "--unlike",
        metavar="COL|JOB",
        action="append",
        help="entropy: differ from a column or another job; repeatable",
    )
    add(
        "--quality-weight",
        metavar="W",
        type=float,
        help="entropy: quality against difference (default: 2)",
    )
    add("--kernel", choices=["overlap", "gaussian"], help="entropy: gaussian clusters numbers")
    add("--landmarks", metavar="N", type=int, help="entropy: size of the Gaussian Nystrom map")
    add(
        "--weights",
        choices=["equal", "inverse-variance"],
        help="forward: how items count in a distance (default: equal)",
    )
    add("--sample-size", metavar="N", type=int, help="forward: the rows that it searches")


def _clusters(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"takes a whole number or auto, not {text!r}") from None


def _thresholds(text: str) -> list[tuple[str, float | str]]:
    pairs = (each.partition("=") for each in shared.names(text))
    return [(name, _number(share)) for name, _, share in pairs]


def _number(text: str) -> float | str:
    """Text that is no number is left for the method to refuse, in its own words."""
    try:
        return float(text)
    except ValueError:
        return text


def run(arguments: argparse.Namespace) -> int:
    with watched(arguments) as control:
        from streamclust.job import Job

        options = shared.given(arguments, *OptionArguments.__annotations__)
        options["thresholds"] = dict(pairs := arguments.thresholds or ())
        if len(set(pairs)) > len(options["thresholds"]):
            say("warning: --thresholds gives one name several shares. Only the last counts.")
        source, method = shared.source_of(arguments), _method(arguments)
        job = Job(
            arguments.job,
            source,
            method,
            restart=arguments.restart,
            refit=arguments.refit,
            **options,
        )
        status = job._run(control)
    if status.state == "paused":
        say_paused(arguments)
    if arguments.json:
        show_json(status.to_dict())
    elif status.state == "done":
        _summarise(job, status)
    return EXIT_STATUSES[status.state]


def _method(arguments: argparse.Namespace) -> "Method":
    def takes(method: str) -> set[str]:
        return {field.name for field in fields(method_class(method))}

    name = arguments.method or ("entropy" if arguments.repulsion is None else "clope")
    settings = shared.given(arguments, *_METHOD_OPTIONS)
    if foreign := sorted(settings.keys() - takes(name)):
        takers = " or ".join(other for other in CLASSES if foreign[0] in takes(other))
        raise InputError(f"{flag(foreign[0])} is for --method {takers}, not {name}.")
    return method_class(name)(**settings)


def _summarise(job: "Job", status: "Status") -> None:
    from streamclust.explain.profiles import Profiles
    from streamclust.store.result import reading

    found = reading(job._folder, lambda reader: Profiles(reader.model, reader.moments).clusters)
    clusters = sorted(found, key=lambda cluster: -cluster.n)
    ending = "converged" if status.converged else "not converged"
    scans = plural(len(status.scans), "scan")
    show(
        f"{plural(status.rows, 'row')} in {plural(status.clusters, 'cluster')}; "
        f"{ending} after {scans}.",
        "",
    )
    rows = [
        [str(c.cluster), f"{c.n:,}", percent(c.share), c._brief] for c in clusters[:_MAIN_CLUSTERS]
    ]
    telling = "telling values" if any(c.columns for c in clusters) else "telling items"
    header = ["cluster", "rows", "share", telling]
    if status.names:
        header.insert(3, "name")
        for row, cluster in zip(rows, clusters, strict=False):
            row.insert(3, clipped(status.names.get(cluster.cluster, ""), 32))
    show(*table(header, rows, ">>>".ljust(len(header), "<")))
    if rest := clusters[_MAIN_CLUSTERS:]:
        held = plural(sum(cluster.n for cluster in rest), "row")
        show(f"and {plural(len(rest), 'smaller cluster')} with {held}")
    if unclustered := status.rows - sum(cluster.n for cluster in clusters):
        show(f"{plural(unclustered, 'row')} in no cluster (-1): no usable item, or an outlier")
