import numpy as np
from numpy.typing import NDArray

def spread_seeds(
    cells: NDArray[np.int32], seeds: NDArray[np.int64], row: int, quiet: int, work: int
) -> tuple[int, int]: ...
def nearest_seed(cells: NDArray[np.int32], seeds: NDArray[np.int32]) -> NDArray[np.int32]: ...
