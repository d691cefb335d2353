import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows

def distances(
    rows: Rows,
    line_of: NDArray[np.int32],
    lines: NDArray[np.float64],
    norms: NDArray[np.float64],
    length: float,
) -> NDArray[np.float64]: ...
def place(
    away: NDArray[np.float64], radii: NDArray[np.float64], apart: NDArray[np.float64]
) -> tuple[NDArray[np.int32], NDArray[np.float64]]: ...
def log_rising(bases: NDArray[np.float64], counts: NDArray[np.int64], factor: float) -> float: ...
