from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows

class Squares:
    def __init__(self, features: Features) -> None: ...

class Term:
    def totals(self) -> NDArray[np.float64]: ...

class Overlap(Term):
    def __init__(
        self, squares: Squares, rows: Rows, weight: float = 1, unit_rows: bool = False
    ) -> None: ...

class Product(Term):
    def __init__(self, sums: NDArray[np.float64], vectors: NDArray[np.float64]) -> None: ...

class Mover:
    def __init__(self, terms: Iterable[Term], n: NDArray[np.int64]) -> None: ...
    def add(self, labels: NDArray[np.int32]) -> None: ...
    def assign(self, labels: NDArray[np.int32]) -> int: ...
    def predict(self) -> NDArray[np.int32]: ...
