"""What a worker does with one part. Rows and labels stay in the job folder, on shared storage.

A task writes only files with new names, so running it twice, or half, does no harm.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.recoding import first_rows
from streamclust.encoding.items import Items
from streamclust.encoding.projection import Codebook, raw_rows
from streamclust.encoding.ranges import with_runs_joined
from streamclust.encoding.reservoir import Reservoir
from streamclust.encoding.roles import Roles
from streamclust.encoding.stream import RowStream
from streamclust.encoding.words import in_order
from streamclust.engine.dask.recode import Cut, Spooled
from streamclust.engine.scan import adopter
from streamclust.errors import StreamclustError
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.sources.files.parquet import ParquetPart
from streamclust.sources.sql.where import FilteredPart
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.manifest import Result, Spool
from streamclust.store.model_state import ModelState
from streamclust.store.result import model_of
from streamclust.store.spool import SpoolReader, SpoolWriter, write_labels

#: What the read of a part found in the columns, the rows it skipped, and the lines it joined.
Met = tuple[Roles, int, int]


@dataclass(frozen=True)
class Scanned:
    """What a scan of one part changed."""

    labels: list[FileRef | None]
    moved: int
    #: The rows that moved, counted in the clusters that they left and in those that they joined.
    left: Features
    joined: Features
    #: The slots of `joined` that are clusters of this part's own making.
    opened: NDArray[np.intp]
    #: The change in the learner's other sums, such as those of numbers.
    tallies: NDArray[np.int64]


def _check_shared(files: DataFiles) -> None:
    if not files.path.is_dir():
        raise StreamclustError(
            f"A worker cannot see {files.path.parent}. The job folder and the source must be on "
            "storage that every worker has at the same path."
        )


def read_part(
    files: DataFiles,
    part: ParquetPart | FilteredPart,
    first_row: int,
    roles: Roles,
    memory: int,
    may_drop: bool,
    skip_null_keys: bool,
) -> tuple[Spooled, Items, Met]:
    """Spool a part in codes of its own. Returns their names too, and what the read found."""
    _check_shared(files)
    stream = RowStream(
        part.cursor(),
        roles.copy(),
        memory,
        Control(),
        rows=first_row,
        may_drop=may_drop,
        skip_null_keys=skip_null_keys,
    )
    with stream, SpoolWriter(files) as writer:
        for encoded in stream:
            writer.add(with_runs_joined(encoded) if roles.lines else encoded)
        spool, items = Spool(writer.drain()), stream.encoder.items()
    met = stream.roles, stream.skipped, stream.rows - first_row - spool.rows
    return Spooled.afresh(spool.segments, items), items, met


def keep_part(old: SpoolReader, rows: Cut, found: Roles) -> tuple[Spooled, Items, Met]:
    """What `read_part` would give for rows that an `old` spool has."""
    items = old.items()
    first, passed = np.full(len(items), -1), 0
    for segment, cut in rows:
        own = raw_rows(old.files.read_batch(segment.items).select(["items"])[cut])
        here = first_rows(own.offsets, own.items, len(items))
        first = np.where((first < 0) & (here >= 0), here + passed, first)
        passed += len(own)
    used = np.flatnonzero(first >= 0)
    met = pa.record_batch(
        [first[used], items.column_of[used], items.values.take(used)], list("abc")
    )
    used = used[in_order(met, ())]
    names = Items(items.columns, items.column_of[used], items.values.take(used))
    return Spooled(rows, used), names, (found, 0, 0)


def count_part(part: SpoolReader, codebook: Codebook) -> NDArray[np.int64]:
    _check_shared(part.files)
    counts = np.zeros(len(codebook.items), np.int64)
    for block in part.blocks(codebook):
        block.rows.count_items(counts)
    return counts


def sample_part(part: SpoolReader, codebook: Codebook, empty: Reservoir, first: int) -> Reservoir:
    _check_shared(part.files)
    empty.merge(*(draw() for draw in part.sample(codebook, empty, first)))
    return empty


def scan_part(part: SpoolReader, model: FileRef, resources: Resources) -> Scanned:
    """Scan a part as if no other were being scanned."""
    _check_shared(part.files)
    state = ModelState.from_arrays(part.files.read_arrays(model), resources)
    learner = state.learner
    left, joined = (Features(learner.features.items, 0, resources.for_features) for _ in range(2))
    refs, moved, tallies = [], 0, learner.tallies()
    for index, blocks in groupby(part.blocks(state.codebook), lambda block: block.segment):
        segment, moved_before = part.segments[index], moved
        for block in blocks:
            labels = block.labels[block.start : block.start + len(block.rows)]
            before = labels.copy()
            if not (moved_here := learner.assign(block.rows, labels)):
                continue
            moved += moved_here
            stayed = labels == before
            for features, slots in ((left, before), (joined, labels)):
                features.resize(learner.features.slots)
                features.add(block.rows, np.where(stayed, np.int32(-1), slots))
        refs.append(
            write_labels(part.files, block.labels) if moved > moved_before else segment.labels
        )
    return Scanned(refs, moved, left, joined, learner.opened(), learner.tallies() - tallies)


def carry_part(before: Result, part: SpoolReader, model: FileRef, resources: Resources) -> Scanned:
    """Count a part's rows into a refresh's clusters, which are empty in `model`."""
    _check_shared(part.files)
    state = ModelState.from_arrays(part.files.read_arrays(model), resources)
    adopt, refs = adopter(state, model_of(part.files, before, resources)), list[FileRef | None]()
    for _, blocks in groupby(part.blocks(state.codebook), lambda block: block.segment):
        for block in blocks:
            adopt(block.rows, block.labels[block.start : block.start + len(block.rows)])
        refs.append(write_labels(part.files, block.labels))
    learner = state.learner
    left = Features(learner.features.items, learner.features.slots, resources.for_features)
    return Scanned(refs, 0, left, learner.features, np.zeros(0, np.intp), learner.tallies())
