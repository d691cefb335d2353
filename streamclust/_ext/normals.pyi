import numpy as np
from numpy.typing import NDArray

MOST_LINKED: int

def standardise(
    raw: NDArray[np.float64], rules: NDArray[np.float64], grid: int
) -> NDArray[np.float32]: ...
def tables(
    means: NDArray[np.float64],
    ratios: NDArray[np.float64],
    variances: NDArray[np.float64],
    correlations: NDArray[np.float64],
) -> tuple[NDArray[np.float32], NDArray[np.float32]]: ...
