import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features

def all_products(features: Features) -> NDArray[np.float64]: ...
def products_with(
    features: Features, items: NDArray[np.uint32], counts: NDArray[np.int64]
) -> NDArray[np.float64]: ...
