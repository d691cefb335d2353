import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamclust._ext.rows import Rows

def log(values: ArrayLike) -> NDArray[np.float64]: ...
def log_sum_exp(values: NDArray[np.float64]) -> NDArray[np.float64]: ...
def add_by_item(
    sums: NDArray[np.float64],
    rows: Rows,
    starts: NDArray[np.int64],
    clusters: NDArray[np.int32],
    values: NDArray[np.float64],
) -> None: ...
