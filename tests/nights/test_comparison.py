"""What a refresh finds changed, by each way of matching rows, against sets and counters."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.engine.plans.refresh import Refresh
from tests.jobs import InBatches, clusters_of, fitted, keyed_baskets

KEYS = {
    "rising": lambda ids: {"id": pa.array(ids)},
    "falling": lambda ids: {"id": pa.array(-ids)},
    "text": lambda ids: {"id": pa.array([f"order number {n}" for n in ids])},
    "two": lambda ids: {"id": pa.array(ids % 7), "day": pa.array(ids // 7, pa.timestamp("s"))},
    "none": lambda ids: {},
}


@pytest.fixture(autouse=True)
def small_groups(monkeypatch, small_segments):
    monkeypatch.setattr("streamclust.encoding.join._BEST_ROWS", 150)


@pytest.mark.parametrize("kind", KEYS)
def test_changes_are_counted_and_unchanged_rows_keep_their_slots(tmp_path, monkeypatch, kind):
    rng, pool = np.random.default_rng(0), keyed_baskets(300)["items"].to_pylist()
    old = {n: pool[rng.integers(300)] for n in range(0, 1_200, 2)}
    new = {n: basket for n, basket in old.items() if rng.random() < 0.9 and not 300 < n < 900}
    new |= {int(n): pool[rng.integers(300)] for n in rng.integers(-50, 1_500, size=120)}
    new, carried = dict(sorted(new.items())), []

    def night(rows):
        keys = KEYS[kind](np.array(list(rows)))
        table = pa.table(keys | {"items": list(rows.values())})
        return fitted(tmp_path, sc.Source(InBatches(table, 110), key=list(keys), item="items"))

    def start(plan, start=Refresh.start):
        spool, numbers = plan.context.rows(), plan.context.numbers_of(plan.before)
        slots = np.concatenate([spool.labels(segment) for segment in spool.segments])
        carried.extend(numbers[slot] if slot >= 0 else None for slot in slots)
        start(plan)

    before = dict(zip(old, clusters_of(night(old)), strict=True))
    monkeypatch.setattr(Refresh, "start", start)
    run = night(new).status().runs[-1]
    old, new = ({n: frozenset(basket) for n, basket in rows.items()} for rows in (old, new))
    if kind == "none":
        was, now = Counter(old.values()), Counter(new.values())
        expected = (now - was).total(), 0, (was - now).total()
        for basket, number in zip(new.values(), carried, strict=True):
            assert number in ({before[n] for n in old if old[n] == basket} or {None})
    else:
        updated = sum(old[n] != new[n] for n in old.keys() & new.keys())
        expected = len(new.keys() - old.keys()), updated, len(old.keys() - new.keys())
        assert carried == [before[n] if old.get(n) == new[n] else None for n in new]
    assert (run["added"], run["updated"], run["removed"]) == expected


@pytest.mark.parametrize("repeat", [None, 1, 499])
def test_a_key_is_refused_only_if_it_is_repeated_even_if_hashes_collide(
    tmp_path, monkeypatch, repeat
):
    monkeypatch.setattr(
        "streamclust.encoding.words.mixed",
        lambda hashes: hashes % np.uint64(10_007) << np.uint64(50),
    )
    keys = [f"k{n * 37 % 500}" for n in range(500)]
    if repeat:
        keys[repeat] = keys[0]
    table = keyed_baskets(500).set_column(0, "id", [keys])
    source = sc.Source(InBatches(table, 110), key="id", item="items")
    if repeat:
        with pytest.raises(sc.InputError, match="id = 'k0' is repeated"):
            fitted(tmp_path, source)
    else:
        assert fitted(tmp_path, source).status().rows == 500
