from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

MAX_SIZE: int

def check_sets(sets: NDArray[np.int32], columns: int, rank: int) -> None: ...
def list_sets(
    first: Sequence[int], columns: int, count: int, pruning: NDArray[np.int32]
) -> tuple[NDArray[np.int32], NDArray[np.int64]]: ...
def screen(
    values: NDArray[np.float32], sets: NDArray[np.int32], rank: int, keep: int, gate: float
) -> NDArray[np.float32]: ...
def has_eigenvalue_below(
    matrix: NDArray[np.float64], sets: NDArray[np.int32], bound: float
) -> NDArray[np.bool_]: ...
