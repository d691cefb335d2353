import numpy as np
from numpy.typing import NDArray

def recoded(
    ends: NDArray[np.int64], items: NDArray[np.uint32], codes: NDArray[np.uint32], baskets: bool
) -> NDArray[np.uint32]: ...
def first_rows(
    ends: NDArray[np.int64], items: NDArray[np.uint32], size: int
) -> NDArray[np.int32]: ...
