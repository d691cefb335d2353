from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows

def holder_counts(features: Features) -> NDArray[np.int32]: ...
def tabulate(
    features: Features, smoothing: float, least_for_line: int
) -> dict[str, NDArray[Any]]: ...

class Scorer:
    items: int
    def __init__(self, arrays: Mapping[str, NDArray[Any]], normals: tuple[Any, ...]) -> None: ...
    def place(
        self, rows: Rows, numbers: NDArray[np.float32], labels: NDArray[np.int32], margin: float
    ) -> None: ...
    def scores(self, rows: Rows, numbers: NDArray[np.float32]) -> NDArray[np.float32]: ...

def recount(
    features: Features,
    sums: NDArray[np.int64],
    rows: Rows,
    numbers: NDArray[np.float32],
    grid: int,
    labels: NDArray[np.int32],
    wanted: NDArray[np.int32],
) -> int: ...
