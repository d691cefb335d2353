import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows

MOST_ROWS: int

def products(
    rows: Rows, weights: NDArray[np.float64], scales: NDArray[np.float64]
) -> NDArray[np.int32]: ...

class Search:
    def __init__(self, k: NDArray[np.int32], grain: float) -> None: ...
    def advance(
        self, subset: NDArray[np.uint8], steps: int
    ) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.uint8]]: ...
    def distances(self) -> NDArray[np.float64]: ...
