"""What each rule of the default method is worth: the same fits with one rule switched off."""

from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench import datasets, real
from bench.harness import Bench, print_table

#: The constant of streamclust.methods.entropy that switches a rule off, and its value then.
WITHOUT: dict[str, tuple[str, Any] | None] = {
    "Nothing": None,
    "Correlations": ("numbers.MOST_LINKED", 0),
    "Clusters' own variances": ("numbers._OWN_VARIANCE", 0),
    "Least variance": ("numbers._LEAST_VARIANCE", 1e-6),
    "Logarithms": ("numbers._WORTH_A_LOG", np.inf),
    "Fences": ("numbers._FENCE", 1e6),
    "Codes such as 9999": ("numbers._GAP", np.inf),
    "Spare clusters": ("search._MOST_SPARE", 0),
    "Quick tries": ("search._MOST_TRIES", 0),
    "Sizes": ("search._SURE", 2),
    "Evening out": ("search._SURE", 0),
    "More smoothing than Witten and Bell's": ("sample._IMAGINED", 1),
    "Leaving out huge rows": ("start._HUGE", np.inf),
}


def ari(rows: Any, truth: real.Labels, **options: Any) -> float:
    method = sc.MinCEntropy(clusters=len(set(truth)))
    return float(adjusted_rand_score(truth, sc.cluster(rows, method, **options).labels))


def run(bench: Bench) -> None:
    labelled = [(frame, truth) for _, frame, truth in real.labelled(bench.data)]
    # What real exports have and those tidy tables lack: skewed amounts, and codes for "unknown".
    _, frame, species = real.penguins(bench.data)
    numbers, rng = frame.select_dtypes("number"), np.random.default_rng(0)
    skewed = np.exp(2 * (numbers - numbers.mean()) / numbers.std())
    coded = numbers.mask(rng.random(numbers.shape) < 0.08, 99_999)
    wild = numbers.mask(rng.random(numbers.shape) < 0.02, numbers * 100)
    shares = np.array([0.94, 0.02, 0.02, 0.02])
    uneven = datasets.planted_baskets(15_000, segments=4, noise=0.3, shares=shares)
    baskets = real.baskets(bench.data)
    huge = [rng.choice(3000, 2000, replace=False).astype(str).tolist() for _ in range(3)]
    lines = []
    for name, change in WITHOUT.items():
        with (
            patch(f"streamclust.methods.entropy.{change[0]}", change[1])
            if change
            else nullcontext()
        ):
            found = [np.mean([ari(*each) for each in labelled])]
            found += [ari(spoilt, species) for spoilt in (skewed, coded, wild)]
            found.append(ari(uneven, uneven["segment"].to_numpy(), item="items"))
            found.append(real.on_halves(baskets["Invoices"], 12)[1])
            rows = baskets["Groceries"][:2000] + huge
            smallest = np.bincount(sc.cluster(rows, sc.MinCEntropy(clusters=6)).labels).min()
        lines.append([name, *(f"{value:.3f}" for value in found), smallest])
    header = ["Without", "Labelled", "Skewed", "Coded", "Wild", "Uneven", "Completion", "Smallest"]
    title = (
        "ARI on the labelled tables, three spoilt copies of the penguins and uneven planted "
        "segments; completion of invoices; the smallest cluster of groceries with 3 huge baskets"
    )
    print_table(title, header, lines)
