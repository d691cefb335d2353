"""streamclust describe"""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamclust.cli import arguments as shared
from streamclust.cli.terminal import shortened, show, show_json, table
from streamclust.units import plural

if TYPE_CHECKING:
    from streamclust.explain.profiles import Cluster
    from streamclust.model import Model

_EXAMPLES = """\
  streamclust describe jobs/orders
  streamclust describe jobs/orders --json
"""


def register(commands: shared.Commands) -> None:
    parser = shared.add_command(
        commands, "describe", "show what each cluster is", usage="DIR [options]", examples=_EXAMPLES
    )
    parser.set_defaults(run=run)
    parser.add_argument("job", metavar="DIR", help="the job's folder, or a saved model")
    parser.add_argument(
        "--top", metavar="N", type=int, help="items for each cluster (default: 8, or 100 in JSON)"
    )
    shared.add_json(parser)


def model_at(path: str) -> "Model":
    """From a job folder, or from a file that `save` wrote."""
    from streamclust.model import Model
    from streamclust.result import Result
    from streamclust.store.folder import JobFolder

    return Model.load(path) if Path(path).is_file() else Model(Result.of(JobFolder(path)).model())


def run(arguments: argparse.Namespace) -> int:
    clusters = model_at(arguments.job).clusters
    if arguments.json:
        show_json({"clusters": [_as_json(cluster, arguments.top or 100) for cluster in clusters]})
        return 0
    for c in clusters:
        show(f"Cluster {c.cluster}: {plural(c.n, 'row')} ({c.share:.1%}); S {c.s:,}, W {c.w:,}")
        if c.subspace is not None:
            show(f"  Subspace: {', '.join(c.subspace)}")
        rows = [
            [shortened(i.item, 60), f"{i.count:,}", f"{i.share:.0%}", f"{i.lift:.1f}"]
            for i in c.items(arguments.top or 8)
        ]
        show(*(f"  {line}" for line in table(["item", "rows", "share", "lift"], rows, "<>>>")), "")
    return 0


def _as_json(cluster: "Cluster", top: int) -> dict[str, Any]:
    found = {name: getattr(cluster, name) for name in ("cluster", "n", "s", "w", "share")}
    found["items"] = [asdict(item) for item in cluster.items(top)]
    return found if cluster.subspace is None else found | {"subspace": cluster.subspace}
