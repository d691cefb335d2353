"""CLOPE's clusters while a job runs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.clope import Kernel
from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import Labels, Learner, State
from streamclust.methods.shared.merging import merged
from streamclust.methods.shared.ward import gram, ward

Identities = NDArray[np.int64]


@dataclass(frozen=True)
class Plan:
    """The settings, once those left open have been chosen."""

    repulsion: float
    cap: int
    #: How many clusters to merge down to, if any.
    clusters: int | None = None
    #: The scores behind what was chosen on the sample.
    chosen: dict[str, Any] = field(default_factory=dict)


class ClopeLearner(Learner):
    """A cluster is known by its place in the order of creation; merged ones, by their oldest's."""

    def __init__(self, plan: Plan, features: Features, state: State | None = None) -> None:
        none = np.zeros(0, np.int64)
        state = state or State({"next_birth": 0, "capped": False}, {"born": none})
        self.plan = plan
        self.features = features
        self._kernel = self._new_kernel(state.arrays["born"], state.values["next_birth"])
        self._first_birth = self._kernel.next_birth
        self._capped: bool = state.values["capped"]
        # The births of the clusters at the last merge, and what each was merged into.
        self._members = state.arrays.get("members", none)
        self._groups = state.arrays.get("groups", none)

    def _new_kernel(self, born: Identities, next_birth: int) -> Kernel:
        return Kernel(self.features, self.plan.repulsion, self.plan.cap, born, next_birth)

    def assign(self, rows: Rows, labels: Labels) -> int:
        return self._kernel.assign(rows, labels)

    def end_scan(self) -> bool:
        self._capped |= bool(np.count_nonzero(self.features.n) >= self.plan.cap)
        return False

    def objective(self) -> float:
        """The profit: the mean over rows of their cluster's S / W^r."""
        n, s, w = (
            x[self.features.n > 0].astype(float)
            for x in (self.features.n, self.features.s, self.features.w)
        )
        return float((s * n * w**-self.plan.repulsion).sum() / max(1.0, n.sum()))

    def predict(self, rows: Rows) -> Labels:
        return self._kernel.predict(rows)

    def inherit(self, rows: Rows) -> Labels:
        return self._kernel.predict(rows, may_open=True)

    def adopt(self, rows: Rows, labels: Labels) -> None:
        self.features.add(rows, labels)
        self._kernel = self._new_kernel(self._kernel.born, self._kernel.next_birth)

    def opened(self) -> NDArray[np.intp]:
        born = self._kernel.born
        fresh = np.flatnonzero(born >= self._first_birth)
        return fresh[np.argsort(born[fresh])]

    def admit(self, other: Features, opened: NDArray[np.intp], reserved: Sequence[int]) -> Labels:
        _, items, counts = other.entries()
        n, ends, w = other.n, np.cumsum(other.w), other.w
        slots = []
        for c in opened:
            own = slice(ends[c] - w[c], ends[c])
            slot, new = self._home_for(n[c], items[own], counts[own].sum(dtype=float), reserved)
            self._kernel.add_cluster(slot, n[c], items[own], counts[own], new)
            slots.append(slot)
        return np.array(slots, np.int32)

    def _home_for(
        self, n: int, items: NDArray[np.uint32], s: float, reserved: Sequence[int]
    ) -> tuple[int, bool]:
        """The slot where a whole cluster adds most profit, and whether it stays apart there."""
        sizes, sums, widths = self.features.n, self.features.s, self.features.w
        taken, r = sizes > 0, self.plan.repulsion
        taken[list(reserved)] = True
        # Widths relative to the newcomer's keep the powers within range.
        union = (widths + len(items) - self._kernel.overlaps(items)) / len(items)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            before = np.nan_to_num(sums * (widths / len(items)) ** -r * sizes, nan=0.0)
            gains = (sums + s) * (sizes + n) * union**-r - before - s * n
        gains[~taken] = -np.inf
        if taken.any() and (gains.max() > 0 or taken.sum() >= self.plan.cap):
            return int(gains.argmax()), False
        return int(np.append(taken, False).argmin()), True

    def state(self) -> State:
        return State(
            {
                "plan": asdict(self.plan),
                "next_birth": self._kernel.next_birth,
                "capped": self._capped,
            },
            {"born": self._kernel.born, "members": self._members, "groups": self._groups},
        )

    def identities(self) -> Identities:
        born, occupied = self._kernel.born, self.features.n > 0
        if self.plan.clusters is None:
            return born
        earlier = dict(zip(self._members.tolist(), self._groups.tolist(), strict=True))
        settled = np.isin(born, self._members) & occupied
        identities = np.array([earlier.get(birth, birth) for birth in born.tolist()], np.int64)
        if (settled == occupied).all():
            return identities
        names, group_of = np.unique(identities, return_inverse=True)
        fixed = np.isin(names, identities[settled])
        into = _merge(merged(self.features, group_of, len(names)), fixed, self.plan.clusters)
        return names[into[group_of]]

    def finish(self) -> None:
        if self.plan.clusters is not None:
            occupied = self.features.n > 0
            self._members, self._groups = self._kernel.born[occupied], self.identities()[occupied]

    def summary(self) -> str:
        how = " (chosen on a sample)" if "repulsion_scores" in self.plan.chosen else ""
        merging = f", merged down to {self.plan.clusters}" if self.plan.clusters else ""
        return f"CLOPE, repulsion {self.plan.repulsion:g}{how}{merging}"

    def details(self) -> dict[str, Any]:
        unmerged = {"clusters_before_merging": int(np.count_nonzero(self.features.n))}
        return {
            "repulsion": self.plan.repulsion,
            **self.plan.chosen,
            **(unmerged if self.plan.clusters else {}),
        }

    def warnings(self) -> list[str]:
        sizes = np.bincount(np.unique(self.identities(), return_inverse=True)[1], self.features.n)
        sizes, k, found = sizes[sizes > 0], self.plan.clusters, []
        if self._capped:
            found.append(
                f"The cap of {self.plan.cap:,} clusters was hit, so rows may be in clusters "
                "that they do not fit. Try a lower --repulsion, --min-support 0.001, or a higher "
                "--max-clusters."
            )
        if k != 1 and len(sizes) and sizes.max() >= 0.9 * sizes.sum():
            found.append(
                f"One cluster holds {sizes.max() / sizes.sum():.0%} of the rows. Try a higher "
                "--repulsion, or --method entropy."
            )
        if len(sizes) >= 10 and np.mean(sizes == 1) > 0.5:
            found.append(
                f"Most clusters are singletons: {np.sum(sizes == 1):,} of {len(sizes):,} hold one "
                "row. Try a lower --repulsion, --min-support 0.001, or -k to merge them."
            )
        if k is not None and len(sizes) < k:
            found.append(
                f"CLOPE found {len(sizes)} of the {k} clusters asked for. Try a higher --repulsion."
            )
        return found


def _merge(features: Features, fixed: NDArray[np.bool_], k: int) -> NDArray[np.int64]:
    """The slot that each joins, to leave `k`. Users know the `fixed` ones, so those stay apart."""
    into = ward(features, k)
    if not fixed.any():
        return into
    n = features.n.astype(float)
    # Groups that Ward's rule made of new clusters alone take any places that are free.
    fresh = np.setdiff1d(into[n > 0], into[fixed])
    fresh = fresh[np.argsort(-np.bincount(into, n)[fresh], kind="stable")][
        : max(0, k - fixed.sum())
    ]
    homes, products = np.flatnonzero(fixed), gram(features)
    squares = products.diagonal()
    distance = squares[:, None] + squares[homes] - 2 * products[:, homes]
    cost = distance * n[:, None] * n[homes] / (n[:, None] + n[homes])
    into = np.where(np.isin(into, fresh), into, homes[cost.argmin(axis=1)])
    into[homes] = homes
    return into
