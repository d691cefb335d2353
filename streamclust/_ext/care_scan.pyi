from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]

def add_products(values: _Floats, sums: _Floats) -> None: ...
def add_bands(
    values: _Floats,
    columns: NDArray[np.int32],
    mean: _Floats,
    normals: _Floats,
    edges: _Floats,
    sums: _Floats,
) -> None: ...
def plane_of(
    sums: _Floats, size: int, rank: int
) -> tuple[float, _Floats, _Floats, _Floats] | None: ...
