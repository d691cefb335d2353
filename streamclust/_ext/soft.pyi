from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamclust._ext.rows import Rows

class Prepared:
    rows: Rows
    numbers: NDArray[np.float32]
    def __init__(
        self, rows: Rows, numbers: ArrayLike, totals: NDArray[np.float64], weight: float, part: bool
    ) -> None: ...

class Soft:
    counts: NDArray[np.float32]
    lengths: NDArray[np.float32]
    sizes: NDArray[np.float32]
    sums: NDArray[np.float32]
    smoothing: float
    def __init__(self, own: Prepared, labels: NDArray[np.int32], clusters: int) -> None: ...
    def move(
        self, priors: NDArray[np.float32], normals: tuple[Any, ...], hard: bool
    ) -> tuple[NDArray[np.int32], NDArray[np.float32]]: ...
    def judge(
        self, others: Prepared, priors: NDArray[np.float32], normals: tuple[Any, ...]
    ) -> tuple[NDArray[np.int32], NDArray[np.float32]]: ...
    def sureness(self) -> float: ...
    def root_products(
        self, imagined: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
    def scatter(self, means: NDArray[np.float64], rows: int) -> NDArray[np.float64]: ...
