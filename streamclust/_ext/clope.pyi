import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows

class Kernel:
    def __init__(
        self,
        features: Features,
        repulsion: float,
        cap: int,
        born: NDArray[np.int64],
        next_birth: int,
    ) -> None: ...
    @property
    def born(self) -> NDArray[np.int64]: ...
    @property
    def next_birth(self) -> int: ...
    def assign(self, rows: Rows, labels: NDArray[np.int32]) -> int: ...
    def predict(self, rows: Rows, may_open: bool = False) -> NDArray[np.int32]: ...
    def admit(
        self,
        n: int,
        items: NDArray[np.uint32],
        counts: NDArray[np.int64],
        reserved: NDArray[np.bool_],
    ) -> int: ...
    def gain(self, n: int, s: int, w: int, length: int, missing: int) -> float: ...
