from typing import Any

import numpy as np
from numpy.typing import NDArray

class Examiner:
    def __init__(
        self,
        values: NDArray[np.float64],
        modes: NDArray[np.float64],
        correlations: NDArray[np.float64],
        rank: int,
        epsilon: float,
        successive: bool,
        first: dict[str, float],
        final: dict[str, float],
    ) -> None: ...
    def examine(self, sets: NDArray[np.int32], starts: int = 0) -> list[dict[str, Any]]: ...
