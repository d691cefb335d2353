"""What a correlations job keeps in its folder."""

import json
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from streamclust.encoding.notation import NumberColumn
from streamclust.engine.care.findings import Findings
from streamclust.engine.care.presenting import presented
from streamclust.engine.status import state_of
from streamclust.methods.care.search import SearchState
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.records import load

KIND = "correlations"

_SUMMARISED = 10


@dataclass
class State:
    """The manifest's content."""

    kind: str = KIND
    #: All that the findings depend on, under the names of the flags.
    settings: dict[str, Any] = field(default_factory=dict)
    stage: Literal["read", "search", "check", "done"] = "read"
    #: Rows or sets behind us in this stage, and how many there are if that is known.
    done: int = 0
    total: int | None = None
    #: The cursor's fingerprint when the first scan began, and its position in the current scan.
    fingerprint: Any = None
    position: Any = None
    #: Rows after `position` that are already in the sums.
    beyond: int = 0
    columns: list[NumberColumn] = field(default_factory=list)
    survey: FileRef | None = None
    search: FileRef | None = None
    check: FileRef | None = None
    #: The last finished search, which stays until the next one ends, and what `status` says of it.
    result: FileRef | None = None
    found: dict[str, Any] = field(default_factory=dict)
    #: As for a clustering: why the last command failed, and whether it gained nothing in its time.
    error: str | None = None
    stalled: bool = False


def write_record(data: DataFiles, kind: str, record: SearchState | Findings) -> FileRef:
    text = json.dumps(record, default=vars).encode()
    return data.write_arrays(kind, {"json": np.frombuffer(text, np.uint8)})


def read_record(data: DataFiles, ref: FileRef) -> Any:
    return json.loads(data.read_arrays(ref)["json"].tobytes())


def found_in(result: Findings) -> dict[str, Any]:
    strongest = [each.to_dict() for each in result[:_SUMMARISED]]
    return {"rows": result.rows, "findings": len(result), "correlations": strongest}


def stored(content: dict[str, Any], data: DataFiles) -> Findings | None:
    """The findings of a job's last finished search, with their points, given its manifest."""
    ref = load(State, content).result
    if ref is None:
        return None
    found = load(Findings, read_record(data, ref))
    # Older folders hold the equations without their wording.
    return found if all(f.readable for f in found) else replace(found, _findings=presented(found))


def summary(content: dict[str, Any], *, running: bool = False) -> dict[str, Any]:
    """How far a job is, and its strongest findings if it has any. Opens no data file."""
    state = load(State, content)
    progress = {"stage": state.stage, "done": state.done, "total": state.total}
    return {
        "kind": KIND,
        "state": state_of(running=running, error=state.error, done=state.stage == "done"),
        "error": None if running else state.error,
        "progress": None if state.stage == "done" else progress,
        **state.found,
    }
