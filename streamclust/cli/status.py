"""streamclust status"""

import argparse
from typing import Any

from streamclust.cli import arguments as shared
from streamclust.cli.terminal import show, show_json, table
from streamclust.engine.status import Status, status_of
from streamclust.runtime.text import listed
from streamclust.runtime.units import plural
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import KIND

_EXAMPLES = """\
  streamclust status jobs/orders
  streamclust status jobs/orders --json | jq .state
"""
_RUNS_SHOWN = 7
_MOST_LISTED = 8
_COUNTS = ("rows", "added", "updated", "removed", "clusters")


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands,
        "status",
        "show how far a job is, and its recent runs",
        usage="DIR [--json]",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=run)
    parser.add_argument("job", metavar="DIR", help="the job's folder")
    shared.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    folder = JobFolder(arguments.job)
    content = folder.read()
    if content is not None and content.get("kind") != KIND:
        from streamclust.engine.care.state import summary

        search = summary(content, running=folder.is_locked())
        show_json(search) if arguments.json else _show_search(search)
        return 0
    status = status_of(folder)
    if arguments.json:
        show_json(status.to_dict())
    else:
        _show(status)
    return 0


def _show(status: Status) -> None:
    ending = "converged" if status.converged else "not converged"
    facts = {
        "State": status.state + _whereabouts(status.progress),
        "Error": status.error,
        "Method": status.summary or status.method,
        "Rows": f"{status.rows:,}, with {plural(status.items, 'distinct item')}",
        "Clusters": status.scans and f"{status.clusters:,}, {ending}",
        "Names": listed([f"{n} {name}" for n, name in status.names.items()], 160),
        "Output": status.output,
    }
    show(*(f"{name + ':':<10}{fact}" for name, fact in facts.items() if fact))
    show(*(f"Warning:  {warning}" for warning in status.warnings))
    if status.scans:
        rows = [
            [
                str(s.number),
                f"{s.moved:,}",
                f"{s.clusters:,}",
                f"{s.objective:.6g}",
                f"{s.seconds:.2f}",
            ]
            for s in status.scans
        ]
        show("", *table(["scan", "moved", "clusters", "objective", "seconds"], rows, ">>>>>"))
    if status.runs:
        header = ["run", "started (UTC)", "kind", *_COUNTS, "born", "gone", "note"]
        show(
            "", *table(header, [_run_row(run) for run in status.runs[-_RUNS_SHOWN:]], "><<>>>>><<<")
        )
    if len(status.runs) > 1 and status.runs[-1]["kind"] != "fit":
        earlier = [run for run in status.runs[:-1] if run["state"] != "held"] or status.runs
        _show_sizes(earlier[-1]["sizes"], status.runs[-1]["sizes"])


def _show_search(search: dict[str, Any]) -> None:
    show(f"State:    {search['state']}{_whereabouts(search['progress'])}", "Method:   CARE")
    if search["error"]:
        show(f"Error:    {search['error']}")
    strongest = search.get("correlations", ())
    for each in strongest:
        error = each.get("typical_error", "0")  # older folders have no wording
        off = "" if error == "0" else f", typically off by {error}"
        show(f"Found:    {each.get('readable', each['equation'])}{off}")
    if rest := search.get("findings", 0) - len(strongest):
        show(f"          and {rest:,} more")


def _whereabouts(progress: dict[str, Any] | None) -> str:
    if not progress:
        return ""
    of = f" of {progress['total']:,}" if progress.get("total") else ""
    stage = f"{progress['stage']} {progress.get('scan', '')}".rstrip()
    return f" in {stage}" + (f", at {progress['done']:,}{of}" if progress["done"] else "")


def _run_row(run: dict[str, Any]) -> list[str]:
    return [
        str(run["number"]),
        run["started"][:16].replace("T", " "),
        "unchanged" if run["unchanged"] else run["kind"],
        *(f"{run[name]:,}" for name in _COUNTS),
        "all" if run["kind"] == "fit" else _listed(run["born"]),
        _listed(run["gone"]),
        run["state"] if run["state"] != "done" else "suspect" if run["suspect"] else "",
    ]


def _listed(numbers: list[int]) -> str:
    if len(numbers) > _MOST_LISTED:
        return plural(len(numbers), "cluster")
    return ",".join(map(str, numbers)) or "-"


def _show_sizes(before: dict[int, int], after: dict[int, int]) -> None:
    changes = {n: size - before[n] for n, size in after.items() if before.get(n, size) != size}
    largest = sorted(changes, key=lambda number: -abs(changes[number]))[:_MOST_LISTED]
    if largest:
        rows = [[str(n), f"{before[n]:,}", f"{after[n]:,}", f"{changes[n]:+,}"] for n in largest]
        show(
            "",
            "The sizes that changed most in the last run:",
            *table(["cluster", "before", "now", "change"], rows, ">>>>"),
        )
