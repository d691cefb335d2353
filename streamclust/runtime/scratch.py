"""A place to spill to, for work that must leave the job folder as it is."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from streamclust.runtime.resources import Resources


@contextmanager
def with_scratch(resources: Resources, output: Path | None = None) -> Iterator[Resources]:
    """With a hidden folder beside the `output` file, or else one in the system's temporary folder.

    An output that cannot be written is left for its writer to refuse, in its own words.
    """
    beside = None if output is None else Path(os.path.realpath(output)).parent
    if beside and not (os.access(beside, os.W_OK | os.X_OK) and beside.is_dir()):
        beside = None
    with tempfile.TemporaryDirectory(prefix=".streamclust-", dir=beside) as folder:
        yield replace(resources, scratch=Path(folder))
