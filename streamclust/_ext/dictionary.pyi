from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

class Dictionary:
    def __init__(
        self,
        column: int,
        offsets: NDArray[np.int64],
        text: NDArray[np.uint8],
        nulls: NDArray[np.uint8] | None = None,
        missing: Sequence[bytes] = (),
    ) -> None: ...

def is_plain(offsets: NDArray[np.int64], text: NDArray[np.uint8]) -> bool: ...
