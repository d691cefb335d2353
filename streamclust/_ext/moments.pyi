import numpy as np
from numpy.typing import NDArray

def moments_of(
    values: NDArray[np.float64], clusters: NDArray[np.int32], size: int
) -> NDArray[np.float64]: ...
