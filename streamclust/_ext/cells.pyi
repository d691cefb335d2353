import numpy as np
from numpy.typing import NDArray

def split(
    offsets: NDArray[np.int64], text: NDArray[np.uint8], separator: bytes, brackets: bool
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.uint8], int]: ...
def flags(offsets: NDArray[np.int64], text: NDArray[np.uint8]) -> NDArray[np.uint8]: ...
