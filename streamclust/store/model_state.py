"""A model as one file: a checkpoint's clusters and a saved model are the same thing."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust.encoding.encoder import narrow
from streamclust.encoding.items import BASKET, UNKNOWN, Items
from streamclust.encoding.projection import Codebook
from streamclust.encoding.roles import Roles
from streamclust.errors import InputError
from streamclust.methods.base import NO_CLUSTER, Learner, RowLayout, State
from streamclust.methods.registry import method_from
from streamclust.runtime.resources import Resources, give_back
from streamclust.store.edits import with_merges
from streamclust.store.records import load

FORMAT = "streamclust-model"
VERSION = 2

_STATE = "state."


def layout_of(codebook: Codebook, resources: Resources) -> RowLayout:
    items = codebook.items
    columns = () if codebook.lists else items.columns
    in_lists = np.isin(items.columns or [BASKET], codebook.lists)
    return RowLayout(
        items=len(items),
        columns=columns,
        column_of=items.column_of if columns else None,
        listed=in_lists[items.column_of] if codebook.lists else None,
        numbers=codebook.numeric,
        given=tuple((name, len(classes)) for name, classes in codebook.classes.items()),
        memory=resources.for_features,
        threads=resources.threads,
    )


@dataclass
class ModelState:
    settings: dict[str, Any]
    roles: Roles
    codebook: Codebook
    learner: Learner
    #: The public number of each slot's cluster, -1 for an empty slot; None until a run ends.
    numbers: NDArray[np.int32] | None = None
    #: The names that the user gave, by public number.
    names: dict[int, str] = field(default_factory=dict)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        state, features, codebook = self.learner.state(), self.learner.features, self.codebook
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "shape": asdict(self.roles),
            "columns": codebook.items.columns,
            "space": {
                name: getattr(codebook, name) for name in ("bins", "numeric", "classes", "pruned")
            }
            | ({"lists": codebook.lists} if codebook.lists else {}),
            "state": state.values,
            "names": self.names,
        }
        items, counts = features.entries()[1:]
        ends, text = codebook.items.to_buffers()
        arrays: dict[str, NDArray[Any]] = {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            "item_column": codebook.items.column_of,
            "item_ends": ends,
            "item_text": text,
            "n": features.n,
            "w": features.w,
            "occ_item": narrow(items, features.items),
            "occ_count": narrow(counts, int(counts.max(initial=0))),
        }
        numbers = {} if self.numbers is None else {"numbers": self.numbers}
        return arrays | numbers | {_STATE + name: array for name, array in state.arrays.items()}

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, NDArray[Any]], resources: Resources, more: Items | None = None
    ) -> "ModelState":
        """With room for those of `more` items that the model lacks, as an append needs."""
        give_back()
        header, codebook = _header(arrays), _codebook_in(arrays)
        if more is not None and not codebook.pruned:
            unseen = more.select(more.codes_in(codebook.items) == UNKNOWN, codebook.items.columns)
            codebook = replace(codebook, items=codebook.items.followed_by(unseen))
        layout = layout_of(codebook, resources)
        clusters = np.repeat(np.arange(len(arrays["w"]), dtype=np.int32), arrays["w"])
        features = Features.from_entries(
            layout.items,
            arrays["n"],
            clusters,
            arrays["occ_item"],
            arrays["occ_count"],
            layout.memory,
        )
        own = {
            name.removeprefix(_STATE): a for name, a in arrays.items() if name.startswith(_STATE)
        }
        learner = method_from(header["settings"])._restore(
            layout, features, State(header["state"], own)
        )
        return cls(
            header["settings"],
            load(Roles, header["shape"]),
            codebook,
            learner,
            arrays.get("numbers"),
            {int(number): name for number, name in header.get("names", {}).items()},
        )

    def summary(self) -> str:
        assert self.numbers is not None
        pairs = zip(self.learner.identities().tolist(), self.numbers.tolist(), strict=True)
        numbers = {identity: number for identity, number in pairs if number >= 0}
        return with_merges(self.learner.summary(), numbers.values())

    def give_numbers(self, known: dict[str, int], unused: int) -> dict[str, int]:
        """Number the clusters: as in `known` by identity, and new ones from `unused` upwards."""
        identities, occupied = self.learner.identities(), self.learner.features.n > 0
        alive = [str(identity) for identity in np.unique(identities[occupied])]
        fresh = [identity for identity in alive if identity not in known]
        numbers = {identity: known[identity] for identity in alive if identity in known}
        numbers |= {identity: unused + j for j, identity in enumerate(fresh)}
        by_slot = [numbers.get(str(identity), NO_CLUSTER) for identity in identities]
        self.numbers = np.where(occupied, by_slot, NO_CLUSTER).astype(np.int32)
        return numbers


def _codebook_in(arrays: Mapping[str, NDArray[Any]]) -> Codebook:
    header, text = _header(arrays), arrays["item_text"].data
    items = Items.from_buffers(header["columns"], arrays["item_column"], arrays["item_ends"], text)
    return Codebook(items, **header["space"] | {"numeric": tuple(header["space"]["numeric"])})


def _header(arrays: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    header: dict[str, Any] = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT or header["version"] > VERSION:
        raise InputError(
            f"The model has format version {header['version']}, and this streamclust reads up "
            f"to {VERSION}. Upgrade streamclust."
        )
    return header


def numbered(numbers: NDArray[np.int32], slots: NDArray[np.int32]) -> NDArray[np.int32]:
    """Public labels from slots. Both negative marks index the padding."""
    return np.append(numbers, [NO_CLUSTER, NO_CLUSTER]).astype(np.int32)[slots]
